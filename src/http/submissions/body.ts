// A submission's body, which is kept in memory and never stored.
import { createHash } from 'node:crypto'
import type { HonoRequest } from 'hono'
import type { Definition } from '../../jobs/definition.js'
import { canonical, hashFile } from '../../jobs/identity.js'
import { LimitError, UnavailableError } from '../../support/errors.js'

/** The bytes of all the bodies in this process, unless the limits allow a single body to be larger. */
const MOST_IN_MEMORY = 256 * 1024 * 1024

let inMemory = 0

/** The Workers whose bodies this process holds. A request that joins one brings a body that is not needed. */
const kept = new Set<string>()

export const hasBody = (id: string): boolean => kept.has(id)

const MULTIPART = 'multipart/form-data'
const FORMS = [MULTIPART, 'application/x-www-form-urlencoded']

/** A body of any other type is a file. */
const NOT_A_FILE = /^$|^text\/plain$|[/+](json|xml)$|urlencoded$/

/** Call `release` once the request is answered, also if `read` has thrown. */
export class SubmittedBody {
  bytes: Uint8Array<ArrayBuffer> = new Uint8Array()
  readonly #req: HonoRequest
  readonly #limits: Definition['limits']
  readonly #what: string
  readonly #type: string
  /** A form's names and values, in turn. */
  #fields: FormDataEntryValue[] | undefined
  #counted = 0

  constructor(req: HonoRequest, { name, limits }: Definition) {
    this.#req = req
    this.#limits = limits
    this.#what = `The body of a submission to job "${name}"`
    this.#type = req.header('content-type')?.split(';', 1)[0]?.trim().toLowerCase() ?? ''
  }

  /** It leaves the body in Hono's cache, for the route's options and for middleware. */
  async read(): Promise<void> {
    const req = this.#req
    const cache = req.bodyCache as Record<string, unknown>
    if (Object.keys(cache).length > 0) {
      this.bytes = new Uint8Array(await req.arrayBuffer())
      this.#count(this.bytes.length)
    } else {
      this.bytes = await this.#readWithinLimits()
      cache.arrayBuffer = Promise.resolve(this.bytes.buffer)
    }

    const form = FORMS.includes(this.#type) ? await this.#form() : undefined
    if (!form) return this.#checkSize(this.bytes.length)
    cache.formData ??= Promise.resolve(form)
    this.#fields = [...(form as unknown as Iterable<[string, FormDataEntryValue]>)].flat()
    canonical(this.#fields, this.#what, this.#limits)
  }

  /** Is the same for the same content. A form's content is its fields and files, whatever its boundary. */
  async content(): Promise<string> {
    // Fields in another encoding than UTF-8 lose what tells them apart when they are decoded.
    const isLossy = this.#type !== MULTIPART && this.#fields?.join().includes('\ufffd')
    if (!this.#fields || isLossy)
      return `${this.#type} ${createHash('sha256').update(this.bytes).digest('base64url')}`
    for (const value of this.#fields) if (typeof value !== 'string') await hashFile(value)
    return canonical(this.#fields, this.#what, this.#limits)
  }

  /** Hands it over to a run. It then counts as in memory until `finish`, and `release` does nothing. */
  keepFor(id: string, finish: Promise<unknown>): void {
    const size = this.#counted
    this.#counted = 0
    kept.add(id)
    void finish.then(() => {
      kept.delete(id)
      inMemory -= size
    })
  }

  release(): void {
    inMemory -= this.#counted
    this.#counted = 0
  }

  /** A malformed form is left for the handler to meet, as on a bare route. */
  async #form(): Promise<FormData | undefined> {
    const headers = { 'Content-Type': this.#req.header('content-type') as string }
    try {
      return await (this.#req.bodyCache.formData ?? new Response(this.bytes, { headers }).formData())
    } catch {
      return undefined
    }
  }

  async #readWithinLimits(): Promise<Uint8Array<ArrayBuffer>> {
    const { raw } = this.#req
    if (raw.bodyUsed) {
      throw new TypeError(
        `${this.#what} has been used up. Have middleware read it through c.req, not c.req.raw`,
      )
    }
    this.#checkSize(Number(raw.headers.get('content-length')))
    const pieces: Uint8Array[] = []
    // A cancel could end the connection before the refusal has been sent.
    const reader = raw.body?.getReader()
    try {
      for (let next = await reader?.read(); next && !next.done; next = await reader?.read()) {
        this.#checkSize(this.#counted + next.value.byteLength)
        this.#count(next.value.byteLength)
        pieces.push(next.value)
      }
    } finally {
      reader?.releaseLock()
    }
    // A small buffer is a part of a pool, and Hono's cache needs an ArrayBuffer that is the body alone.
    const bytes = Buffer.concat(pieces)
    return bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes)
  }

  #checkSize(size: number): void {
    const limit = NOT_A_FILE.test(this.#type) ? 'inputSize' : 'fileSize'
    const most = this.#limits[limit]
    if (size > most + (this.#type === MULTIPART ? this.#limits.inputSize : 0))
      throw new LimitError(limit, `${this.#what} is over limits.${limit} (${most} bytes)`)
  }

  #count(size: number): void {
    const most = Math.max(MOST_IN_MEMORY, this.#limits.fileSize + this.#limits.inputSize)
    if (inMemory + size > most)
      throw new UnavailableError(`The bodies of unfinished submissions have reached ${most} bytes of memory`)
    inMemory += size
    this.#counted += size
  }
}
