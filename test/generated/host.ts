// The test's side of app/main.js. A crash is a real SIGKILL, which many scenarios share so that it costs little.
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { node } from '../support/processes.js'

const MAIN = fileURLToPath(new URL('app/main.js', import.meta.url))

/**
 * What has not happened once the app has said this often in a row that it is idle is taken to be missing.
 * That is five seconds, or more on a busy machine. Redis needs two to notice a crash.
 */
const PATIENCE = 50

export class Host {
  /** For each scenario, the function that hears its news. */
  listeners = new Map()
  /** Faults that cannot be put down to one scenario. */
  faults = []
  #args
  #app
  #ready
  #calls = new Map()
  #callCount = 0
  #waits = new Set()
  #silence = 0
  #playing
  #wantCrash = []

  constructor(scenarios, onRedis) {
    this.#playing = scenarios
    this.#args = [MAIN, ...(onRedis ? ['--redis'] : [])]
    this.#ready = this.#spawn()
  }

  async call(scenario, action) {
    await this.#ready
    if (!this.#app.child.connected) throw new Error(`The process has ended:\n${this.#app.output}`)
    const call = ++this.#callCount
    this.#app.child.send({ call, scenario, action })
    if (!(await this.until(() => this.#calls.has(call)))) throw new Error('It never returned')
    const { value, error } = this.#calls.get(call)
    this.#calls.delete(call)
    if (error) throw new Error(error)
    return value
  }

  skipTime(skip) {
    return this.call(undefined, { skip })
  }

  /** Resolves to whether the news made `condition` true. */
  until(condition) {
    if (condition()) return Promise.resolve(true)
    if (!this.#app.child.connected) return Promise.resolve(false)
    this.#silence = 0
    return new Promise((resolve) => this.#waits.add({ condition, resolve }))
  }

  /** Resolves in a new process, once every other scenario has ended or wants a crash too. */
  crash() {
    const crashed = new Promise((resolve) => this.#wantCrash.push(resolve))
    this.#crashIfAllWait()
    return crashed
  }

  scenarioEnded() {
    this.#playing--
    this.#crashIfAllWait()
  }

  /** With all its apps closed, nothing may keep the process alive. */
  async end() {
    this.#app.child.disconnect()
    const exit = await Promise.race([this.#app.exited, delay(20_000, undefined, { ref: false })])
    if (exit !== 0) this.faults.push({ kind: 'the process does not exit', detail: this.#app.output })
    await this.#app.kill()
  }

  #spawn() {
    const app = node(this.#args, { ipc: true })
    this.#app = app
    app.child.on('message', (message) => this.#hear(message))
    app.exited.then(() => {
      for (const wait of this.#waits) this.#endWait(wait, false)
    })
    return new Promise((resolve, reject) => {
      app.child.once('message', resolve)
      app.exited.then(() => reject(new Error(`The app did not start:\n${app.output}`)))
    })
  }

  #crashIfAllWait() {
    if (this.#playing === 0 || this.#wantCrash.length < this.#playing) return
    this.#ready = this.#app.kill().then(() => this.#spawn())
    for (const resolve of this.#wantCrash.splice(0)) resolve(this.#ready)
  }

  #hear(message) {
    if (message.idle) return this.#countSilence()
    this.#silence = 0
    if (message.call) this.#calls.set(message.call, message)
    else if (message.scenario !== undefined) this.listeners.get(message.scenario)(message)
    else if (message.fault) this.faults.push({ kind: message.fault, detail: message.detail })
    for (const wait of this.#waits) if (wait.condition()) this.#endWait(wait, true)
  }

  #countSilence() {
    if (++this.#silence >= PATIENCE) for (const wait of this.#waits) this.#endWait(wait, false)
  }

  #endWait(wait, met) {
    this.#waits.delete(wait)
    wait.resolve(met)
  }
}
