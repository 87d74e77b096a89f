// A wrapped handler's response as a held request gets it, while its body is still being made.
import type { Context } from 'hono'
import type { Core } from '../../core/core.js'
import type { WorkerRecord } from '../../engine/record.js'
import { type LiveResponse, liveOf } from '../../jobs/live-progress.js'
import { storedResponseOf } from '../../jobs/stored-response.js'

const NEEDS_WHOLE = ['range', 'if-match', 'if-none-match', 'if-modified-since', 'if-unmodified-since']

export const isStreaming = (record: WorkerRecord): boolean =>
  record.state === 'running' && !!liveOf(record).response

/** A range, a condition and HEAD can be answered only from the whole response. No condition applies to a submission's. */
export const acceptsLive = ({ req }: Context, { extras }: WorkerRecord): boolean =>
  req.method !== 'HEAD' && !(extras.submission ? ['range'] : NEEDS_WHOLE).some((name) => req.header(name))

/** If the attempt ends in anything but this very response, the stream ends in an error, which cuts the connection. */
export function liveBody(
  first: WorkerRecord,
  { watcher, reader, actions, demand }: Core,
): ReadableStream<Uint8Array> {
  const { id } = liveOf(first).response as LiveResponse
  const growingIn = (record: WorkerRecord | undefined): LiveResponse | undefined => {
    const live = record?.state === 'running' ? liveOf(record).response : undefined
    return live?.id === id ? live : undefined
  }
  let size = 0
  let offset = 0
  /** Set once the response has stopped growing. `whole` is its Worker, if that has succeeded with it. */
  let outcome: { whole?: WorkerRecord } | undefined
  let delivered = false
  let wake: (() => void) | undefined

  function hasEnded(record: WorkerRecord): boolean {
    const live = growingIn(record)
    if (live) size = live.size
    wake?.()
    return !live
  }

  // The outcome is noted when it happens, as a slow reader may get to the end long after a reset.
  const stopper = new AbortController()
  const stopAsking = demand.whileAskedFor(first)
  void watcher.until(first, hasEnded, { signals: [stopper.signal], held: 'reading' }).then((last) => {
    stopAsking?.()
    const body = last?.state === 'succeeded' ? storedResponseOf(last).body : undefined
    const isWhole = body && 'id' in body && body.id === id
    if (isWhole) size = body.size
    outcome = isWhole ? { whole: last } : {}
    wake?.()
  })

  async function next(): Promise<Uint8Array | undefined> {
    while (!outcome && offset >= size) {
      await new Promise<void>((resolve) => {
        wake = resolve
      })
    }
    if (outcome && !delivered) {
      if (!outcome.whole) throw new Error('The response was not finished')
      delivered = true
      await actions.markDelivered(outcome.whole)
    }
    if (offset >= size) return undefined
    const bytes = await reader.next(id, offset, size)
    offset += bytes.byteLength
    return bytes
  }

  return reader.streamFrom(id, { next, stop: () => stopper.abort() })
}
