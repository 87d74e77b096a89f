// An input that is large, or holds files, is written as chunks before its Worker is made.

import type { StartRequest } from '../engine/lifecycle.js'
import type { StartResult } from '../engine/transitions.js'
import { ChunkWriter, drainStream } from '../jobs/chunk-writer.js'
import {
  formatReference,
  LARGEST_INLINE,
  parseReference,
  type Reference,
  writeText,
} from '../jobs/large-value-reference.js'
import type { Services } from './services.js'

/** `files` are those of the input. They have yet to be stored. */
export type Start = StartRequest & { files?: Blob[] }

const isLarge = (text: string): boolean => Buffer.byteLength(text) > LARGEST_INLINE

const sizeOf = (files: Blob[]): number => files.reduce((sum, { size }) => sum + size, 0)

export class LargeInputs {
  readonly #services: Services
  /** For each job and scope, the last start that writes chunks. Each waits for the one before it, which may fill the scope. */
  readonly #lines = new Map<string, Promise<unknown>>()

  constructor(services: Services) {
    this.#services = services
  }

  /** As `Transitions.start`. An input that is a reference already, as in a retry, is copied for the new Worker. */
  start(request: Start): Promise<StartResult> {
    const { input, name, scope } = request.newWorker
    if (!parseReference(input) && !request.files?.length && !isLarge(input))
      return this.#services.engine.transitions.start(request)

    // The app's transaction may hold locks, so its start must neither wait for another nor hold one up.
    if (request.inTransaction) return this.#stageAndStart(request)
    const line = `${scope} ${name}`
    const stage = (): Promise<StartResult> => this.#stageAndStart(request)
    const starting = this.#lines.get(line)?.then(stage, stage) ?? stage()
    this.#lines.set(line, starting)
    return starting.finally(() => this.#lines.get(line) === starting && this.#lines.delete(line))
  }

  async #stageAndStart({ files = [], ...request }: Start): Promise<StartResult> {
    const { chunks, transitions } = this.#services.engine
    const { input } = request.newWorker
    const earlier = parseReference(input)
    const writer = new ChunkWriter((chunk) => chunks.stage(chunk))

    // Nothing is written for a start that would be refused, or would join a run.
    const size = earlier?.size ?? sizeOf(files) + (isLarge(input) ? Buffer.byteLength(input) : 0)
    const largeInput = size > 0 ? { id: writer.id, size } : undefined
    const answer = await transitions.tryStart({
      ...request,
      newWorker: { ...request.newWorker, input: '' },
      largeInput,
    })
    if (answer) return answer

    if (earlier) await drainStream(this.#services.reader.stream(earlier), (bytes) => writer.write(bytes))
    const reference = earlier
      ? { ...earlier, ...(await writer.end()) }
      : await writeInput(writer, input, files)
    const newWorker = { ...request.newWorker, input: formatReference(reference) }
    const result = await transitions.start({ ...request, newWorker, largeInput })
    if (!('record' in result) || result.record.input !== newWorker.input)
      await chunks.unstage(writer.id).catch(() => {})
    return result
  }
}

async function writeInput(writer: ChunkWriter, text: string, files: Blob[]): Promise<Reference> {
  for (const file of files) await drainStream(file.stream(), (bytes) => writer.write(bytes))
  const filesSize = files.length > 0 ? sizeOf(files) : undefined
  if (!isLarge(text)) return { ...(await writer.end()), filesSize, text }
  return { ...(await writeText(writer, text)), filesSize }
}
