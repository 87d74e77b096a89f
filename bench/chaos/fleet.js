import { fork } from 'node:child_process'
import { EventEmitter, once } from 'node:events'

const EXIT_PATIENCE = 30_000

/** A place in the fleet, filled by one process after another. */
class Member {
  #settings
  #complain
  #answer
  #child
  #exited
  #expected = false

  constructor(settings, complain, answer) {
    this.#settings = settings
    this.#complain = complain
    this.#answer = answer
  }

  async start() {
    this.#expected = false
    this.#child = fork(new URL('member.js', import.meta.url), [JSON.stringify(this.#settings)], {
      execArgv: [],
    })
    this.#exited = once(this.#child, 'exit').then(([code, signal]) => {
      if (!this.#expected) this.#complain(`A process ended unasked, with ${signal ?? code}`)
      return code
    })
    await Promise.race([once(this.#child, 'message'), this.#exited])
    this.#child.on('message', this.#answer)
  }

  /** A message to a dying process is lost, as a request to it would be. */
  send(message) {
    this.#child.send(message, () => {})
  }

  signal(name) {
    this.#child.kill(name)
  }

  kill() {
    this.#expected = true
    this.signal('SIGKILL')
    return this.#exited
  }

  async killAndReplace() {
    await this.kill()
    await this.start()
  }

  async stop() {
    this.#expected = true
    if (this.#child.connected) this.#child.disconnect()
    const timer = setTimeout(() => this.kill(), EXIT_PATIENCE)
    if ((await this.#exited) !== 0) this.#complain('A process did not exit by itself after close()')
    clearTimeout(timer)
  }
}

/** Emits `answer` with each answer of a member to a request. */
export class Fleet extends EventEmitter {
  violations = []
  #members
  #struck = new Map()

  constructor(size, settings) {
    super()
    const answer = (message) => this.emit('answer', message)
    const complain = (violation) => this.violations.push(violation)
    this.#members = Array.from({ length: size }, () => new Member(settings, complain, answer))
  }

  /** Calls `start`, `stop` or `kill` on every member. */
  all(method) {
    return Promise.all(this.#members.map((member) => member[method]()))
  }

  pick(chance, members = this.#members) {
    return members[Math.floor(chance * members.length)]
  }

  /** Resolves once under half are struck. On a slow machine, each would else die as soon as it had started. */
  async mostlyWell() {
    while (this.#struck.size >= this.#members.length / 2) await Promise.race(this.#struck.values())
  }

  /** Runs `fault` on a member that is under no other. */
  withOne(chance, fault) {
    const well = this.#members.filter((member) => !this.#struck.has(member))
    const member = this.pick(chance, well)
    const over = fault(member).finally(() => this.#struck.delete(member))
    this.#struck.set(member, over)
    return over
  }
}
