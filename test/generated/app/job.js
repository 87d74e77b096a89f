// Runs a generated program as a job's code. It notes all that it sees, and stops at gates until the test opens them.
import { Readable } from 'node:stream'
import { inspect } from 'node:util'
import { NonRetryableError, WorkerError } from 'hono-worker'

export const STREAM_LIMIT = 1_000_000

export const padded = (text, large, size) => text + (large ? '~'.repeat(size) : '')

export const shorten = (text) => text.replace(/~+/g, (padding) => `<${padding.length}>`)

export function failure(name, fatal) {
  const error = new (fatal ? NonRetryableError : Error)(`${name} broke`, { cause: new Error(name) })
  return Object.assign(error, { code: name })
}

/** Whether the program itself is the cause. Leaving such a rejection unhandled is the program's own doing. */
export const isOwnFailure = (error) => / broke$/.test(error?.message)

function describe(error) {
  if (error instanceof WorkerError || error.name === 'WorkerError')
    return `WorkerError: ${error.reason}, ${error.cause?.message}`
  return `${error.name}: ${error.message}, code ${error.code}, cause ${error.cause?.message}`
}

async function allSettledThenThrow(promises) {
  const rejected = (await Promise.allSettled(promises)).find(({ status }) => status === 'rejected')
  if (rejected) throw rejected.reason
}

export class Attempt {
  #threw = false

  constructor(site, job) {
    this.site = site
    this.job = job
    this.label = `${job.id} attempt ${job.attempt}`
    job.signal.addEventListener('abort', () => site.tell({ aborted: this.label, by: job.abortedBy }))
  }

  /** Its code goes on after this, beside the next attempt, but nothing that it does may show. */
  get isOver() {
    return this.#threw || this.job.signal.aborted
  }

  async perform(version) {
    const { body, result } = this.site.program
    this.note(`begins under version ${version}`)
    try {
      await this.block(body)
      await this.gate('return')
    } catch (error) {
      this.#threw = true
      throw error
    }
    if (result === 'value') return this.piece('value')
    return result === 'Readable' ? Readable.from(this.pieces()) : ReadableStream.from(this.pieces())
  }

  piece(name) {
    return `${padded(`${name} of ${this.label}`, this.site.program.large, 300_000)};`
  }

  async *pieces() {
    await this.gate('head')
    yield Buffer.from(this.piece('head'))
    await this.work({ name: 'tail' })
    yield Buffer.from(this.piece('tail'))
    if (this.site.program.ending !== 'tooLarge') return
    yield Buffer.alloc(STREAM_LIMIT)
    await new Promise((resolve) => this.job.signal.addEventListener('abort', resolve))
  }

  note(text) {
    if (!this.isOver) this.site.note(`${this.label}: ${text}`)
  }

  async gate(name) {
    const { signal } = this.job
    const { obeysSignal } = this.site.program
    if (obeysSignal) signal.throwIfAborted()
    if (this.isOver) return false
    return this.site.gate(`${this.label}: ${name}`, this, obeysSignal ? signal : undefined)
  }

  async work({ name, fatal }) {
    if (await this.gate(name)) throw failure(name, fatal)
  }

  async block(body) {
    for (const one of body) await this.statement(one)
  }

  async statement(one) {
    switch (one.type) {
      case 'write':
        return this.job.write(`${one.name} of ${this.label}\n`)
      case 'work':
        return this.work(one)
      case 'waitFor':
        return this.waitFor(one)
      case 'catch':
        return this.block(one.body).catch(() => this.block(one.fallback))
      case 'parallel': {
        const branches = [this.block(one.left), this.block(one.right)]
        return one.failsFast ? Promise.all(branches) : allSettledThenThrow(branches)
      }
      case 'late': {
        const promise = this[one.first.type](one.first)
        const settled = this.noteWhenSettled(one.first.name, promise)
        await this.block(one.meanwhile).catch(async (error) => {
          if (!one.failsFast) await settled
          throw error
        })
        await settled
        return this.awaited(one.first, promise)
      }
      default:
        return this.awaited(one, this[one.type](one))
    }
  }

  /** It only looks at the promise, as a handler would hide an unhandled rejection. */
  async noteWhenSettled(name, promise) {
    while (!this.isOver && inspect(promise, { depth: 0 }).includes('<pending>')) await this.site.nextLook()
    this.note(`${name} has settled`)
  }

  async awaited({ type, name }, promise) {
    try {
      this.note(`${name} gives ${shorten(await promise)}`)
    } catch (error) {
      this.note(`${name} throws ${describe(error)}`)
      // A child's stored failure comes at once, and would race the other branches.
      if (type === 'wait') await this.gate(`${name} rethrow`)
      throw error
    }
  }

  step({ name, body, retries, large }) {
    const run = async () => {
      this.site.note(`${this.label}: ${name} runs${this.isOver ? ' after the end of its attempt' : ''}`)
      await this.block(body)
      return padded(`value of ${this.label}`, large, 70_000)
    }
    return this.job.step(name, run, { retries })
  }

  async waitFor({ name, timesOut }) {
    this.note(`${name} is awaited`)
    let value = await this.job.waitFor(name, timesOut ? { timeout: 0 } : {}).catch((error) => {
      if (error.name !== 'TimeoutError' || this.isOver) throw error
      this.note(`${name} times out`)
    })
    value ??= await this.job.waitFor(name)
    this.note(`${name} gives ${shorten(value)}`)
  }

  wait({ name, fatal }) {
    return this.isOver ? Promise.resolve('') : this.site.child.wait({ name, fatal })
  }
}
