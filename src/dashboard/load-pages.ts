import { hostname } from 'node:os'
import { DEFAULT_RANGE } from '../../views/dashboard/history-charts.js'
import type { Page } from '../../views/dashboard/layout.js'
import type { PageQuery } from '../../views/dashboard/links.js'
import { overviewView } from '../../views/dashboard/overview-page.js'
import { runnersView } from '../../views/dashboard/runners-page.js'
import { schedulesView } from '../../views/dashboard/schedules-page.js'
import { workersView } from '../../views/dashboard/worker-list-page.js'
import { type WorkerModel, workerView } from '../../views/dashboard/worker-page.js'
import type { Core } from '../core/core.js'
import { familyOf, isFinished, type Step, type WorkerRecord } from '../engine/record.js'
import { outputTail } from '../http/pending/output-for-views.js'
import { liveOf } from '../jobs/live-progress.js'
import { isReservedName, sentNameOf, unpackStep } from '../jobs/stored-step.js'
import { ChartData } from './chart-data.js'
import { badLink, ErrorPage } from './error-page.js'
import { type JobCounts, readJobCounts } from './job-counts.js'
import { type Bounds, oneLine, previewResult, previewValue } from './value-previews.js'
import { summaryOf, unlessNever, WorkerRows } from './worker-rows.js'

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

/** Reads what each page shows. Apart from a Worker's place in its queue, none of it costs more as Workers pile up. */
export class Pages {
  readonly #core: Core
  readonly #history: ChartData
  readonly #rows: WorkerRows

  constructor(core: Core) {
    this.#core = core
    this.#history = new ChartData(core.engine)
    this.#rows = new WorkerRows(core.engine)
  }

  async load(query: PageQuery): Promise<Page> {
    return this[query.view](query, await readJobCounts(this.#core))
  }

  async overview(
    query: PageQuery,
    { names, runners, byState, blocked, waiting, withoutRunner }: JobCounts,
  ): Promise<Page> {
    const { name, range = DEFAULT_RANGE } = query
    const jobs = names
      .filter((job) => job === (name ?? job))
      .map((job) => ({
        name: job,
        byState: byState(job),
        waiting: waiting(job),
        runners: runners.filter((runner) => runner.jobs.includes(job)).length,
      }))
    const buckets = await this.#history.read(range, name, Date.now())
    const body = overviewView({
      query,
      names,
      jobs,
      buckets,
      byState: byState(name),
      withoutRunner: withoutRunner(name),
      blocked: await blocked(name),
    })
    return { body, live: true }
  }

  async workers(query: PageQuery, { names, byState, blocked, withoutRunner }: JobCounts): Promise<Page> {
    const { name, state, tag, cursor } = query
    const page = await this.#core.engine.queries
      .list({ name, state, tag, cursor, limit: PAGE_SIZE, brief: true })
      .catch((error) => Promise.reject(cursor && error instanceof TypeError ? badLink('cursor') : error))
    const rows = await this.#rows.of(page.records)
    const model = {
      query,
      names,
      rows,
      older: page.cursor,
      byState: byState(name),
      withoutRunner: withoutRunner(name),
      blocked: await blocked(name),
    }
    return { body: workersView({ ...model, now: Date.now() }), live: true }
  }

  async worker(query: PageQuery, { runners, withoutRunner }: JobCounts): Promise<Page> {
    const { actions, engine, queue } = this.#core
    const record = query.id === undefined ? undefined : await actions.get(query.id)
    if (!record)
      throw new ErrorPage(404, 'No such Worker', 'It has expired or been reset, or the id is wrong.')
    const queued = record.state === 'queued'
    // `find` would load the result a second time. A result that has not expired seldom has a newer run, so it is skipped.
    const mayBeReplaced =
      isFinished(record) && (record.state !== 'succeeded' || record.expiresAt <= Date.now())
    const [{ steps, count }, position, cap, found] = await Promise.all([
      engine.queries.lastSteps(record.id, STEPS_SHOWN),
      queue.position(record),
      queue.blockedBy(record, runners),
      mayBeReplaced ? engine.records.find(record.key, familyOf(record)) : undefined,
    ])
    const finished = steps.filter(({ name }) => !isReservedName(name))
    const body = workerView({
      query,
      worker: summaryOf(record),
      position,
      cap,
      output: await this.#output(record),
      input: previewValue(record.input),
      meta: record.extras.meta === undefined ? undefined : previewValue(record.extras.meta),
      result: await previewResult(record, this.#core.reader),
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
      withoutRunner: queued ? withoutRunner(record.name) : [],
      now: Date.now(),
    })
    // A finished Worker never changes, and its result may be large.
    return { body, live: !isFinished(record) }
  }

  async runners(query: PageQuery, counts: JobCounts): Promise<Page> {
    const { records, cursor } = await this.#core.engine.queries.list({
      state: 'running',
      limit: RUNNING_READ,
      brief: true,
    })
    const heldBy = (id: string) => records.filter((record) => record.runner === id)
    const silent = records.filter((record) => !counts.runners.some(({ id }) => id === record.runner))
    // The oldest come first, as they are the likeliest to be stuck.
    const shown = [...counts.runners.map(({ id }) => heldBy(id)), silent].flatMap((held) =>
      held.slice(-ROWS_PER_RUNNER).reverse(),
    )
    const rows = await this.#rows.of(shown)
    const host = hostname()
    const runners = counts.runners
      .toSorted(
        (a, b) => a.host.localeCompare(b.host) || a.startedAt - b.startedAt || a.id.localeCompare(b.id),
      )
      .map((runner) => ({
        runner,
        own: runner.host === host && runner.pid === process.pid,
        running: heldBy(runner.id).filter(({ waiting }) => !waiting).length,
        waiting: heldBy(runner.id).filter(({ waiting }) => waiting).length,
        rows: rows.filter(({ worker }) => worker.runner === runner.id),
      }))
    const orphans = rows.filter(({ worker }) => silent.some(({ id }) => id === worker.id))
    const cutAt = cursor ? RUNNING_READ : undefined
    const body = runnersView({
      query,
      runners,
      orphans,
      cutAt,
      withoutRunner: counts.withoutRunner(),
      now: Date.now(),
    })
    return { body, live: true }
  }

  async schedules(_query: PageQuery, { withoutRunner }: JobCounts): Promise<Page> {
    const schedules = (await this.#core.engine.queries.schedules())
      .map((schedule) => ({
        ...schedule,
        input: oneLine(schedule.input),
        nextAt: unlessNever(schedule.nextAt),
      }))
      .sort((a, b) => a.name.localeCompare(b.name) || a.input.localeCompare(b.input))
    return { body: schedulesView(schedules, withoutRunner(), Date.now()), live: true }
  }

  async #output(record: WorkerRecord): Promise<WorkerModel['output']> {
    const { output } = liveOf(record)
    const tail = output && (await outputTail(this.#core.reader, output, OUTPUT_SHOWN))
    return tail?.text && output ? { ...tail, size: output.end } : undefined
  }
}
