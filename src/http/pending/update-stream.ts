// Answers one poll with many updates, each as it happens.
import type { StreamRequest, Update } from '../../../views/protocol.js'
import { isFinished, type WorkerRecord } from '../../engine/record.js'
import { liveOf } from '../../jobs/live-progress.js'
import { preferredWait } from '../client-type.js'
import { lostItsRequest } from '../find-worker.js'
import { keepConnectionOpen } from '../hold-request.js'
import type { JobRequest } from '../job-request.js'
import { encodeUpdate, newOutput, type OutputPlace } from './output.js'
import { bodyRenderer } from './page.js'
import { longestPause, runsOf } from './pending-response.js'
import { workerForClient } from './view-models.js'

type Render = (record: WorkerRecord) => Promise<{ update: Update; goodFor: number }>

/** Vite loads saved code only when a request comes, so under a dev server a waiting client has to keep asking. */
const LONGEST_IN_DEVELOPMENT = 1000

const asJson: Render = async (record) => ({
  update: { worker: workerForClient(record) },
  goodFor: Infinity,
})

export async function sendStream(
  request: JobRequest,
  record: WorkerRecord,
  asked: StreamRequest,
): Promise<Response> {
  const { c, route } = request
  const { core, definition } = route
  const lendTo = route.lendRequest?.(request)
  if (!isFinished(record)) await core.actions.markUndelivered(record)
  keepConnectionOpen(c)
  const render: Render = request.client === 'script' ? await bodyRenderer(request) : asJson

  const longest = definition.evaluation ? LONGEST_IN_DEVELOPMENT : Infinity
  const timeout = core.canHold ? Math.min((preferredWait(c) ?? 0) * 1000, longest) : 0
  if (!core.canHold) c.header('Retry-After', '1')
  if (timeout <= 0)
    await core.demand.askedFor(record, request.client === 'script' ? longestPause(request) : 1000)
  const source = new UpdateSource(request, record, { asked, render, timeout, lendTo })
  return c.body(new ReadableStream(source, { highWaterMark: 0 }), 202, {
    // These keep `compress()`, `etag()`, nginx and @hono/node-server from gathering the stream before they send it.
    'Content-Type': 'text/event-stream',
    'Cache-Control': 'no-store, no-transform',
    ETag: `W/"${Math.random().toString(36).slice(2)}"`,
    'X-Accel-Buffering': 'no',
  })
}

/** Everyone who follows a Worker is handed the same record, so its appearance is worked out once. */
const appearances = new WeakMap<WorkerRecord, string>()

/** Changes when a view has to be rendered again. Output changes far more often, and needs no new view. */
function appearanceOf(record: WorkerRecord): string {
  let appearance = appearances.get(record)
  if (!appearance) {
    const { attempt, waiting } = record
    appearance = JSON.stringify([workerForClient(record), attempt, waiting, liveOf(record).checklist])
    appearances.set(record, appearance)
  }
  return appearance
}

interface Options {
  asked: StreamRequest
  render: Render
  /** How long the stream may stay open. */
  timeout: number
  lendTo: ((record: WorkerRecord) => void) | undefined
}

/**
 * The body of one poll's stream. It sends an update when the Worker changes, when the view has grown old, and
 * when the connection has been silent for long. A client that reads slowly misses some, and gets the latest.
 *
 * Thousands of these wait at once, so between updates one holds a single timer and no promise.
 * Times are on the monotonic clock.
 */
class UpdateSource implements UnderlyingDefaultSource<Uint8Array> {
  readonly #request: JobRequest
  readonly #options: Options
  readonly #endAt: number
  /** Nothing, once the Worker has been deleted. */
  #latest: WorkerRecord | undefined
  #sent: WorkerRecord | undefined
  #output: OutputPlace
  #appearance: string | undefined
  #renderAt = 0
  #sendAt = 0
  /** Set while the client waits for an update that is not yet being made. */
  #waiting: ReadableStreamDefaultController<Uint8Array> | undefined
  #sending = false
  /** Stops watching the Worker. It is unset when the stream has to end, after one last update if that is due. */
  #stopHolding: (() => void) | undefined
  #stopAsking: (() => void) | undefined
  #timer: NodeJS.Timeout | undefined
  #timerAt = Infinity

  constructor(request: JobRequest, record: WorkerRecord, options: Options) {
    const { asked, timeout, lendTo } = options
    this.#request = request
    this.#options = options
    this.#endAt = performance.now() + timeout
    this.#latest = record
    this.#output = { id: asked.outputId, end: asked.outputEnd }
    lendTo?.(record)
    if (timeout <= 0 || isFinished(record)) return
    const { watcher, demand } = request.route.core
    this.#stopHolding = watcher.hold(
      record,
      (next) => this.#changed(next),
      () => this.#end(),
    )
    this.#stopAsking = demand.whileAskedFor(record)
    this.#wakeBy(this.#endAt)
  }

  pull(controller: ReadableStreamDefaultController<Uint8Array>): void {
    // The stream pulls again after the update that is being made, if another read is waiting then.
    if (this.#sending) return
    this.#waiting = controller
    this.#sendIfDue()
  }

  /** A client that leaves cancels the stream. The request's signal is no guide, as Deno aborts it at the response. */
  cancel(): void {
    this.#waiting = undefined
    this.#end()
  }

  #changed(next: WorkerRecord | undefined): void {
    this.#latest = next
    if (next) this.#options.lendTo?.(next)
    if (!next || isFinished(next) || lostItsRequest(this.#request, next)) this.#end()
    else this.#sendIfDue()
  }

  #end(): void {
    this.#stopHolding?.()
    this.#stopAsking?.()
    this.#stopHolding = undefined
    clearTimeout(this.#timer)
    this.#sendIfDue()
  }

  /** A timer that is set for sooner is left as it is, which saves setting one for each update. */
  #wakeBy(time: number): void {
    if (time >= this.#timerAt) return
    clearTimeout(this.#timer)
    this.#timerAt = time
    this.#timer = setTimeout(UpdateSource.#wake, Math.ceil(time - performance.now()) + 1, this).unref()
  }

  static #wake(source: UpdateSource): void {
    source.#timerAt = Infinity
    if (performance.now() >= source.#endAt) source.#end()
    else source.#sendIfDue()
  }

  #sendIfDue(): void {
    const controller = this.#waiting
    const record = this.#latest
    const isOver = !this.#stopHolding
    const isDue = !record || record !== this.#sent || (!isOver && performance.now() >= this.#sendAt)
    if (controller && (isDue || isOver)) {
      this.#waiting = undefined
      if (isDue) void this.#send(controller, record)
      else controller.close()
    }
    if (!isOver) this.#wakeBy(this.#waiting ? Math.min(this.#sendAt, this.#endAt) : this.#endAt)
  }

  async #send(
    controller: ReadableStreamDefaultController<Uint8Array>,
    record: WorkerRecord | undefined,
  ): Promise<void> {
    const request = this.#request
    this.#sending = true
    try {
      const added = record && (await newOutput(request.route.core.reader, record, this.#output))
      const output = added?.output
      if (output) this.#output = { id: output.id, end: output.end }
      if (!record || !added || isFinished(record)) {
        const reload = runsOf(request, { situation: 'reload', record })
        controller.enqueue(encodeUpdate({ output, reload, succeeded: record?.state === 'succeeded' }))
        return controller.close()
      }

      const needsView = appearanceOf(record) !== this.#appearance || performance.now() >= this.#renderAt
      const bytes = needsView ? encodeUpdate({ ...(await this.#render(record)), output }) : added.bytes
      this.#sent = record
      this.#sendAt = Math.min(this.#renderAt, performance.now() + this.#options.asked.keepAlive * 1000)
      this.#sending = false
      controller.enqueue(bytes)
    } catch (error) {
      // If the client has left meanwhile, it was `enqueue` that threw, and this does nothing.
      controller.error(error)
      this.cancel()
    }
  }

  async #render(record: WorkerRecord): Promise<Update> {
    // A change comes in a context of its own, and the app's view has to run in its visitor's.
    const { asyncContext } = this.#request
    const { update, goodFor } = await asyncContext.runInAsyncScope(this.#options.render, undefined, record)
    this.#appearance = appearanceOf(record)
    this.#renderAt = performance.now() + goodFor
    return update
  }
}
