import { pathToFileURL } from 'node:url'
import { Worker } from 'node:worker_threads'
import { NO_REQUEST } from '../../support/async-context.js'
import { after } from '../../support/timers.js'
import { reviveError } from '../error-copy.js'
import { type Answer, type Order, type Reply, type Task, unwrap } from './messages.js'

/** An idle thread that takes longer to answer is busy with what an earlier job left running. */
const ANSWERS_WITHIN = 1000

/** A thread inherits Node's flags, and under `--input-type` it may not begin with a module's file. */
const startThread = (entry: string): Worker =>
  process.execArgv.some((flag) => flag.startsWith('--input-type'))
    ? new Worker(`import(${JSON.stringify(pathToFileURL(entry))})`, { eval: true })
    : new Worker(entry)

/** One thread, which runs one attempt at a time. It holds the process open only meanwhile. */
export class JobThread {
  readonly #worker: Worker
  #asked: { resolve(reply: Reply): void; reject(error: unknown): void } | undefined
  #isSound = true

  /** `onStray` hears of an error that belongs to no attempt under way. */
  constructor(entry: string, onStray: (error: unknown) => void) {
    this.#worker = NO_REQUEST.runInAsyncScope(() => startThread(entry))
    this.#worker.on('error', (error) => this.#died(error))
    this.#worker.on('exit', (code) => this.#died(new Error(`The job's thread exited with code: ${code}`)))
    this.#worker.on('message', (answer: Answer) => {
      if ('stray' in answer) {
        this.#isSound = false
        onStray(reviveError(answer.stray))
      } else if ('uncaught' in answer) {
        this.#died(reviveError(answer.uncaught))
      } else {
        this.#asked?.resolve(answer)
      }
    })
  }

  /** Whether it can take another attempt. */
  async isReady(): Promise<boolean> {
    if (!this.#isSound) return false
    const cancel = after(ANSWERS_WITHIN, () => this.#died(new Error('The thread is busy')))
    await this.#ask('ping').catch(() => {})
    cancel()
    return this.#isSound
  }

  run(task: Task): Promise<string> {
    return this.#ask(task).then(unwrap)
  }

  async stop(): Promise<void> {
    this.#isSound = false
    await this.#worker.terminate()
  }

  async #ask(order: Order): Promise<Reply> {
    this.#worker.ref()
    try {
      return await new Promise((resolve, reject) => {
        this.#asked = { resolve, reject }
        this.#worker.postMessage(order, order === 'ping' ? [] : [order.port])
      })
    } finally {
      this.#asked = undefined
      this.#worker.unref()
    }
  }

  #died(error: unknown): void {
    this.#asked?.reject(error)
    void this.stop()
  }
}
