import { hostname } from 'node:os'
import type { JobsModel } from '../../views/dashboard/components.js'
import { DEFAULT_RANGE } from '../../views/dashboard/history-charts.js'
import type { Page } from '../../views/dashboard/layout.js'
import type { PageQuery } from '../../views/dashboard/links.js'
import type { StateCounts } from '../../views/dashboard/models.js'
import { overviewView } from '../../views/dashboard/overview-page.js'
import { runnersView } from '../../views/dashboard/runners-page.js'
import { schedulesView } from '../../views/dashboard/schedules-page.js'
import { workersView } from '../../views/dashboard/worker-list-page.js'
import { type WorkerModel, workerView } from '../../views/dashboard/worker-page.js'
import type { Core } from '../core/core.js'
import { queuedWithoutRunner } from '../core/no-runner-warning.js'
import type { Count, RunnerInfo } from '../engine/queries.js'
import { familyOf, isFinished, type Step } from '../engine/record.js'
import { outputTail } from '../http/pending/output.js'
import { liveOf } from '../jobs/live-progress.js'
import { isReservedName, sentNameOf, unpackStep } from '../jobs/stored-step.js'
import { chartReader } from './chart-data.js'
import { badLink, ErrorPage } from './parse-query.js'
import { type Bounds, oneLine, previewResult, previewValue } from './value-previews.js'
import { rowReader, summaryOf, unlessNever } from './worker-rows.js'

const PAGE_SIZE = 25
const STEPS_SHOWN = 50
const STEP_BOUNDS: Bounds = { decodes: 64 * 1024, shows: 2000 }
const OUTPUT_SHOWN = 64 * 1024
const RUNNING_READ = 1000
const ROWS_PER_RUNNER = 20

const previewStep = (step: Step, name = step.name): WorkerModel['steps'][number] => ({
  name,
  storedAt: step.storedAt,
  value: previewValue(unpackStep(step.value).value, STEP_BOUNDS),
})

/** What every page is made from: its query, and the jobs' Workers and runners at one moment. */
interface Source {
  core: Core
  query: PageQuery
  counts: Count[]
  runners: RunnerInfo[]
  readChart: ReturnType<typeof chartReader>
  readRows: ReturnType<typeof rowReader>
}

const PAGES = {
  overview: overviewPage,
  workers: listPage,
  worker: workerPage,
  runners: runnersPage,
  schedules: schedulesPage,
}

/** Reads what each page shows. Apart from a Worker's place in its queue, none of it costs more as Workers pile up. */
export function pageLoader(core: Core): (query: PageQuery) => Promise<Page> {
  const { engine } = core
  const readChart = chartReader(engine)
  const readRows = rowReader(engine)
  return async (query) => {
    const [counts, runners] = await Promise.all([engine.queries.counts(), engine.queries.runners()])
    return PAGES[query.view]({ core, query, counts, runners, readChart, readRows })
  }
}

/** Without a name, it gives those of every job. */
const ofJob = (counts: Count[], name: string | undefined): Count[] =>
  name === undefined ? counts : counts.filter((count) => count.name === name)

function byState(counts: Count[]): StateCounts {
  const totals = { queued: 0, running: 0, succeeded: 0, failed: 0, cancelled: 0 }
  for (const { state, count } of counts) totals[state] += count
  return totals
}

/** What the overview and the list both show of the jobs that the query picks. */
async function jobsModel({ core, query, counts, runners }: Source): Promise<JobsModel> {
  const names = new Set([...counts.map(({ name }) => name), ...runners.flatMap(({ jobs }) => jobs)])
  const picked = ofJob(counts, query.name)
  return {
    query,
    names: [...names].sort(),
    byState: byState(picked),
    withoutRunner: queuedWithoutRunner(picked, runners),
    blocked: await core.queue.blockedJobs(picked, runners),
  }
}

async function overviewPage(source: Source): Promise<Page> {
  const { query, counts, runners, readChart } = source
  const model = await jobsModel(source)
  const jobs = model.names
    .filter((name) => name === (query.name ?? name))
    .map((name) => ({
      name,
      byState: byState(ofJob(counts, name)),
      waiting: ofJob(counts, name).reduce((sum, { waiting = 0 }) => sum + waiting, 0),
      runners: runners.filter((runner) => runner.jobs.includes(name)).length,
    }))
  const buckets = await readChart(query.range ?? DEFAULT_RANGE, query.name)
  return { body: overviewView({ ...model, jobs, buckets }), live: true }
}

async function listPage(source: Source): Promise<Page> {
  const { name, state, tag, cursor } = source.query
  const page = await source.core.engine.queries
    .list({ name, state, tag, cursor, limit: PAGE_SIZE, brief: true })
    .catch((error) => Promise.reject(cursor && error instanceof TypeError ? badLink('cursor') : error))
  const rows = await source.readRows(page.records)
  const model = await jobsModel(source)
  return { body: workersView({ ...model, rows, older: page.cursor, now: Date.now() }), live: true }
}

async function workerPage({ core, query, counts, runners }: Source): Promise<Page> {
  const { actions, engine, queue, reader } = core
  const record = query.id === undefined ? undefined : await actions.get(query.id)
  if (!record) throw new ErrorPage(404, 'No such Worker', 'It has expired or been reset, or the id is wrong.')
  // `find` would load the result a second time. A result that has not expired seldom has a newer run, so it is skipped.
  const mayBeReplaced = isFinished(record) && (record.state !== 'succeeded' || record.expiresAt <= Date.now())
  const [{ steps, count }, position, cap, found] = await Promise.all([
    engine.queries.lastSteps(record.id, STEPS_SHOWN),
    queue.position(record),
    queue.blockedBy(record, runners),
    mayBeReplaced ? engine.records.find(record.key, familyOf(record)) : undefined,
  ])
  const { output } = liveOf(record)
  const tail = output && (await outputTail(reader, output, OUTPUT_SHOWN))
  const finished = steps.filter(({ name }) => !isReservedName(name))
  const body = workerView({
    query,
    worker: summaryOf(record),
    position,
    cap,
    output: output && tail?.text ? { ...tail, size: output.end } : undefined,
    input: previewValue(record.input),
    meta: record.extras.meta === undefined ? undefined : previewValue(record.extras.meta),
    result: await previewResult(record, reader),
    steps: finished.map((step) => previewStep(step)),
    sent: steps.flatMap((step) => {
      const name = sentNameOf(step.name)
      return name === undefined ? [] : [previewStep(step, name)]
    }),
    stepCount:
      count === steps.length ? finished.length : finished.length === steps.length ? count : undefined,
    runner: runners.find(({ id }) => id === record.runner),
    newer: found?.latest?.id === record.id ? undefined : found?.latest?.id,
    expiresAt: unlessNever(record.expiresAt),
    withoutRunner: record.state === 'queued' ? queuedWithoutRunner(ofJob(counts, record.name), runners) : [],
    now: Date.now(),
  })
  // A finished Worker never changes, and its result may be large.
  return { body, live: !isFinished(record) }
}

async function runnersPage({ core, query, counts, runners: live, readRows }: Source): Promise<Page> {
  const { records, cursor } = await core.engine.queries.list({
    state: 'running',
    limit: RUNNING_READ,
    brief: true,
  })
  const heldBy = (id: string) => records.filter((record) => record.runner === id)
  const silent = records.filter((record) => !live.some(({ id }) => id === record.runner))
  // The oldest come first, as they are the likeliest to be stuck.
  const shown = [...live.map(({ id }) => heldBy(id)), silent].flatMap((held) =>
    held.slice(-ROWS_PER_RUNNER).reverse(),
  )
  const rows = await readRows(shown)
  const host = hostname()
  const runners = live
    .toSorted((a, b) => a.host.localeCompare(b.host) || a.startedAt - b.startedAt || a.id.localeCompare(b.id))
    .map((runner) => ({
      runner,
      own: runner.host === host && runner.pid === process.pid,
      running: heldBy(runner.id).filter(({ waiting }) => !waiting).length,
      waiting: heldBy(runner.id).filter(({ waiting }) => waiting).length,
      rows: rows.filter(({ worker }) => worker.runner === runner.id),
    }))
  const orphans = rows.filter(({ worker }) => silent.some(({ id }) => id === worker.id))
  const cutAt = cursor ? RUNNING_READ : undefined
  const withoutRunner = queuedWithoutRunner(counts, live)
  return { body: runnersView({ query, runners, orphans, cutAt, withoutRunner, now: Date.now() }), live: true }
}

async function schedulesPage({ core, counts, runners }: Source): Promise<Page> {
  const schedules = (await core.engine.queries.schedules())
    .map((schedule) => ({
      ...schedule,
      input: oneLine(schedule.input),
      nextAt: unlessNever(schedule.nextAt),
    }))
    .sort((a, b) => a.name.localeCompare(b.name) || a.input.localeCompare(b.input))
  return { body: schedulesView(schedules, queuedWithoutRunner(counts, runners), Date.now()), live: true }
}
