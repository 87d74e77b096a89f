// Plays a scenario's script on a real app. It takes the next action only when all that was expected has happened.
import { Notes, outputFault, workerFault } from './checks.js'
import { scriptOf } from './model.js'
import { compile, printProgram, uses } from './program.js'

const ID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/g

function printAction({ type, gate, throws, reader, stalls, version, patient, name, value }) {
  if (type === 'pass') return `${gate} ${throws ? 'throws' : 'goes on'}`
  if (type === 'send') return `${value} is sent as ${name}`
  if (type === 'open') return `a process opens with version ${version}`
  if (type === 'close') return patient ? 'close(), with time to spare' : 'close({ timeout: 0 })'
  return reader ? `${reader} ${type}s${stalls ? ', and will stall' : ''}` : type
}

export class Play {
  faults = []
  /** The actions so far. */
  played = []
  #ids = []
  #notes = new Notes((kind, detail) => this.report(kind, detail))
  #page = { page: 0 }

  constructor(host, number, scenario, place) {
    Object.assign(this, { host, number, scenario, place, program: compile(scenario.program) })
    host.listeners.set(number, (news) => this.#hear(news))
  }

  get hasLeftTheScript() {
    return !this.#notes
  }

  call(action) {
    return this.host.call(this.number, action)
  }

  report(kind, detail) {
    if (this.faults.some((fault) => fault.kind === kind)) return
    const story = [...printProgram(this.program), ...this.played.map((action) => `- ${printAction(action)}`)]
    this.faults.push({ kind, scenario: this.scenario, detail: [...story, this.#named(detail)].join('\n') })
  }

  async run() {
    const script = await scriptOf(this.program, this.scenario.history)
    for (const beat of script) {
      const fault = await this.#perform(beat).catch((error) => ({
        kind: `the action "${beat.action.type}" fails`,
        detail: error.message,
      }))
      if (!fault) continue
      this.report([...new Set(beat.rules)].map((rule) => `[${rule}] `).join('') + fault.kind, fault.detail)
      // The app has left the model's path, so the rest of the script says nothing about it.
      this.#notes = undefined
      break
    }
    await this.call({ type: 'close' }).catch((error) =>
      this.report('the action "close" fails', error.message),
    )
    const late = this.#notes?.fault
    if (late) this.report(late.kind, late.detail)
  }

  async #perform(beat) {
    const { action, worker } = beat
    this.played.push(action)
    this.#notes.expect(beat)
    await this.#act(action, beat)
    await this.host.until(() => this.#notes.isDecided)
    if (this.#notes.fault || !worker) return this.#notes.fault

    const id = this.#ids[worker.run - 1]
    if (worker.isWaiting) await this.call({ type: 'awaitStoredWait', id })
    const found = await this.call({ type: 'look', id })
    const fault = workerFault(JSON.parse(this.#named(JSON.stringify(found))), worker)
    if (!fault && (worker.state === 'succeeded' || worker.state === 'failed')) await this.#checkOutput(beat)
    return fault
  }

  async #act(action, beat) {
    const id = this.#page.id
    switch (action.type) {
      case 'crash':
        return this.host.crash()
      case 'open':
        await this.call({ ...action, place: this.place, program: this.program })
        return action.run && this.#findRunAgain(id)
      case 'start':
      case 'retry':
      case 'rerun':
        return this.#openPage(await this.call({ ...action, id }))
      case 'refresh':
        await this.#checkOutput(beat)
        await this.#openPage(id)
        return this.#checkOutput(beat)
      case 'pass':
        return this.call({ ...action, gate: action.gate.replace(/^run (\d+)/, (_, n) => this.#ids[n - 1]) })
      default:
        return this.call({ ...action, id })
    }
  }

  /** The page asks again, which also gives a wrapped handler a request to resume with. */
  async #findRunAgain(id) {
    const found = await this.call({ type: 'look', id })
    if (found.some((worker) => worker.id !== id)) throw new Error('The new process does not find the run')
    await this.call({ type: 'watch', ...this.#page })
  }

  #openPage(id) {
    this.#named(id)
    this.#page = { page: this.#page.page + 1, id, text: '' }
    return this.call({ type: 'watch', ...this.#page })
  }

  async #checkOutput({ output }) {
    if (this.faults.some(({ kind }) => kind.startsWith('output'))) return
    const fault = () => outputFault(this.#page.text, output, !uses(this.program, 'parallel', 'late'))
    if (await this.host.until(() => [undefined, 'output is shown twice'].includes(fault()))) {
      if (!fault()) return
    }
    const lines = output.map(({ text }) => `${text}\n`).join('')
    this.report(fault(), `Got: ${JSON.stringify(this.#page.text)}\nExpected: ${JSON.stringify(lines)}`)
  }

  #hear({ note, aborted, by, page, output, fault, detail }) {
    if (fault) this.report(fault, detail)
    if (note) this.#notes?.hear(this.#named(note))
    if (aborted) this.#notes?.hearAbort(this.#named(aborted), by)
    if (page !== this.#page.page) return
    const text = (output.replace ? '' : this.#page.text) + this.#named(output.text)
    Object.assign(this.#page, { text, outputId: output.id, outputEnd: output.end })
  }

  /** Runs are numbered in the order that their ids turn up. */
  #named(text) {
    return text.replace(ID, (id) => {
      if (!this.#ids.includes(id)) this.#ids.push(id)
      return `run ${this.#ids.indexOf(id) + 1}`
    })
  }
}
