import { hostname } from 'node:os'
import { DEFAULT_RANGE } from '../../views/dashboard/history.js'
import type { Page } from '../../views/dashboard/layout.js'
import { overviewView } from '../../views/dashboard/overview.js'
import type { Place } from '../../views/dashboard/place.js'
import { runnersView } from '../../views/dashboard/runners.js'
import { schedulesView } from '../../views/dashboard/schedules.js'
import { workerView } from '../../views/dashboard/worker.js'
import { workersView } from '../../views/dashboard/workers.js'
import { isFinished, NEVER } from '../engine/record.js'
import type { Core } from '../jobs/core.js'
import { type Census, takeCensus } from './census.js'
import { History } from './history.js'
import { Inputs } from './inputs.js'
import { type Bounds, oneLine, previewResult, previewValue } from './preview.js'
import { badLink, Refusal } from './refusal.js'

const PAGE_SIZE = 25
const STEPS_SHOWN = 50
const STEP_BOUNDS: Bounds = { decodes: 64 * 1024, shows: 2000 }
const RUNNING_READ = 1000
const ROWS_PER_RUNNER = 20

const unlessNever = (time: number): number | undefined => (time < NEVER ? time : undefined)

/** Reads what each page shows. Only the place in a queue costs more as Workers pile up. */
export class Pages {
  readonly #core: Core
  readonly #history: History
  readonly #inputs: Inputs

  constructor(core: Core) {
    this.#core = core
    this.#history = new History(core.engine)
    this.#inputs = new Inputs(core.engine)
  }

  async draw(place: Place): Promise<Page> {
    return this[place.view](place, await takeCensus(this.#core.engine))
  }

  async overview(place: Place, { names, runners, tally, stuck }: Census): Promise<Page> {
    const { name, range = DEFAULT_RANGE } = place
    const jobs = names
      .filter((job) => job === (name ?? job))
      .map((job) => ({
        name: job,
        tally: tally(job),
        runners: runners.filter((runner) => runner.jobs.includes(job)).length,
      }))
    const buckets = await this.#history.read(range, name, Date.now())
    const body = overviewView({ place, names, jobs, buckets, tally: tally(name), stuck: stuck(name) })
    return { body, live: true }
  }

  async workers(place: Place, { names, tally, stuck }: Census): Promise<Page> {
    const { name, state, cursor } = place
    const page = await this.#core.engine
      .list({ name, state, cursor, limit: PAGE_SIZE, brief: true })
      .catch((error) => Promise.reject(cursor && error instanceof TypeError ? badLink('cursor') : error))
    const rows = await this.#inputs.rows(page.records)
    const model = { place, names, rows, older: page.cursor, tally: tally(name), stuck: stuck(name) }
    return { body: workersView({ ...model, now: Date.now() }), live: true }
  }

  async worker(place: Place, { runners, stuck }: Census): Promise<Page> {
    const { runs, engine } = this.#core
    const record = place.id === undefined ? undefined : await runs.get(place.id)
    if (!record) throw new Refusal(404, 'No such Worker', 'It has expired or been reset, or the id is wrong.')
    const queued = record.state === 'queued'
    // Looking reads the result a second time, so a fresh one is taken to be the latest.
    const mayBeReplaced =
      isFinished(record) && (record.state !== 'succeeded' || record.expiresAt <= Date.now())
    const [steps, position, found] = await Promise.all([
      engine.steps(record.id),
      queued ? runs.position(record) : undefined,
      mayBeReplaced ? engine.find(record.key) : undefined,
    ])
    const body = workerView({
      place,
      record,
      position,
      input: previewValue(record.input),
      result: previewResult(record),
      steps: steps
        .slice(-STEPS_SHOWN)
        .map((step) => ({ ...step, value: previewValue(step.value, STEP_BOUNDS) })),
      stepCount: steps.length,
      runner: runners.find(({ id }) => id === record.runner),
      newer: found?.latest?.id === record.id ? undefined : found?.latest?.id,
      expiresAt: unlessNever(record.expiresAt),
      stuck: queued ? stuck(record.name) : [],
      now: Date.now(),
    })
    // A finished Worker never changes, and its result may be large.
    return { body, live: !isFinished(record) }
  }

  async runners(place: Place, census: Census): Promise<Page> {
    const { records, cursor } = await this.#core.engine.list({
      state: 'running',
      limit: RUNNING_READ,
      brief: true,
    })
    const heldBy = (id: string) => records.filter((record) => record.runner === id)
    const silent = records.filter((record) => !census.runners.some(({ id }) => id === record.runner))
    // The longest-standing come first: they are the ones to wonder about.
    const shown = [...census.runners.map(({ id }) => heldBy(id)), silent].flatMap((held) =>
      held.slice(-ROWS_PER_RUNNER).reverse(),
    )
    const rows = await this.#inputs.rows(shown)
    const host = hostname()
    const runners = census.runners
      .toSorted(
        (a, b) => a.host.localeCompare(b.host) || a.startedAt - b.startedAt || a.id.localeCompare(b.id),
      )
      .map((runner) => ({
        runner,
        own: runner.host === host && runner.pid === process.pid,
        running: heldBy(runner.id).length,
        rows: rows.filter(({ record }) => record.runner === runner.id),
      }))
    const orphans = rows.filter(({ record }) => silent.includes(record))
    const cutAt = cursor ? RUNNING_READ : undefined
    const body = runnersView({ place, runners, orphans, cutAt, stuck: census.stuck(), now: Date.now() })
    return { body, live: true }
  }

  async schedules(_place: Place, { stuck }: Census): Promise<Page> {
    const schedules = (await this.#core.engine.schedules())
      .map((schedule) => ({
        ...schedule,
        input: oneLine(schedule.input),
        nextAt: unlessNever(schedule.nextAt),
      }))
      .sort((a, b) => a.name.localeCompare(b.name) || a.input.localeCompare(b.input))
    return { body: schedulesView(schedules, stuck(), Date.now()), live: true }
  }
}
