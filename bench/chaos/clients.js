import { chance } from './random.js'
import { jobOf } from './workload.js'

const ASK_AGAIN_AFTER = 1000
const LATEST_SEND = 3000

/**
 * The visitors who ask for jobs, and the service that sends them values. Each repeats its request until a process has
 * answered it, and then never again, so nothing makes up for a lost job or value.
 */
export class Clients {
  #seed
  #fleet
  #timers = new Map()
  #accepted = new Set()
  #asked = 0

  constructor(seed, fleet) {
    this.#seed = seed
    this.#fleet = fleet
    fleet.on('answer', (answer) => this.#heard(answer))
  }

  get satisfied() {
    return this.#timers.size === 0
  }

  visit(n) {
    this.#ask({ type: 'visit', n })
  }

  stop() {
    this.#fleet.removeAllListeners('answer')
    for (const timer of this.#timers.values()) clearTimeout(timer)
  }

  /** Twice, as two visitors would, or a webhook that is delivered again. */
  #ask(request) {
    for (const turn of [this.#asked++, this.#asked++])
      this.#fleet.pick(chance(this.#seed, 'ask', turn)).send(request)
    this.#askAfter(ASK_AGAIN_AFTER, request)
  }

  #askAfter(delay, request) {
    this.#timers.set(
      `${request.type} ${request.n}`,
      setTimeout(() => this.#ask(request), delay),
    )
  }

  #heard({ type, n, id, final }) {
    if (final) {
      clearTimeout(this.#timers.get(`${type} ${n}`))
      this.#timers.delete(`${type} ${n}`)
    }
    if (this.#accepted.has(n)) return
    this.#accepted.add(n)
    if (jobOf(this.#seed, n).wait !== 'answered') return
    // Some values come before their wait, some as it begins, and some long after.
    this.#askAfter(LATEST_SEND * chance(this.#seed, n, 'send') ** 2, { type: 'send', n, id })
  }
}
