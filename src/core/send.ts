// `workers.send()`: stores a value for a Worker's `job.waitFor()`, as a step under a reserved name.

import type { Engine } from '../engine/engine.js'
import type { Saved } from '../engine/limits.js'
import { isFinished } from '../engine/record.js'
import type { SentValue } from '../engine/transitions.js'
import { ChunkWriter } from '../jobs/chunk-writer.js'
import { NAME_RULE } from '../jobs/defaults.js'
import { formatReference, LARGEST_INLINE_STEP, writeText } from '../jobs/large-value-reference.js'
import { encode } from '../jobs/serialize.js'
import { sentName } from '../jobs/stored-step.js'
import { check } from '../support/check-options.js'
import { LimitError } from '../support/errors.js'
import type { Services } from './services.js'

/** Gives whether the Worker is unfinished. */
export async function send(
  { engine, options }: Services,
  id: string,
  name: string,
  value: unknown,
): Promise<boolean> {
  check('workers.send(): the name', name, NAME_RULE)
  const { resultSize, storedSize } = options.limits
  const what = `The value that is sent as "${name}"`
  const text = encode(value, what)
  const size = Buffer.byteLength(text)
  if (size > resultSize) throw new RangeError(`${what} is over limits.resultSize (${resultSize} bytes)`)

  const sent = { name, step: sentName(name), storedSize }
  const saved =
    size > LARGEST_INLINE_STEP
      ? await sendLarge(engine, id, sent, text)
      : await engine.transitions.send(id, { ...sent, value: text })
  if (saved !== 'full') return saved
  throw new LimitError(
    'storedSize',
    `${what} does not fit, as its job has reached limits.storedSize (${storedSize})`,
  )
}

/** The chunks are written first, unless it is plain already that nobody will take them. */
async function sendLarge(
  { records, chunks, transitions }: Engine,
  id: string,
  sent: Omit<SentValue, 'value'>,
  text: string,
): Promise<Saved> {
  const record = await records.get(id)
  if (!record || isFinished(record)) return false
  if (await records.step(id, sent.step)) return true

  const writer = new ChunkWriter((chunk) => chunks.stage(chunk))
  try {
    const reference = await writeText(writer, text)
    const large = { id: reference.id, size: reference.size }
    return await transitions.send(id, { ...sent, value: formatReference(reference), large })
  } finally {
    // This leaves the chunks alone if the Worker has taken them.
    await chunks.unstage(writer.id).catch(() => {})
  }
}
