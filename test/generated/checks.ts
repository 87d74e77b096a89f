// Compares what an app notes with what the model expects.

/** Faults are of one kind if they differ only in names and numbers. */
const pattern = (note) =>
  note
    .replace(/^run \d+ attempt \d+: /, '')
    .replace(/(value|head|tail) of (run \d+ attempt \d+|wait\d+)(<\d+>)?;?/g, '…')
    .replace(/(NonRetryable)?Error: \w+ broke, code \w+\d, cause \w+\d/, 'its error')
    .replace(/, code undefined.*/, '')
    .replace(/ ?\d+/g, '')
    .slice(0, 90)

/**
 * The model foresees every note, so one comparison covers most invariants: a stored step that runs again, a
 * reader who gets a part or nothing, and a signal that does not abort are each a note too many or too few.
 */
export class Notes {
  /** The first note that should not have come. */
  unexpected
  #due = []
  #aborts = new Map()
  #report

  constructor(report) {
    this.#report = report
  }

  expect({ notes, aborts }) {
    this.#due.push(...notes)
    for (const abort of aborts) {
      this.#aborts.set(abort.attempt, abort)
      if (!abort.optional) this.#due.push([`${abort.attempt}: its signal aborts`])
    }
  }

  hear(note) {
    const index = this.#due.findIndex((alternatives) => alternatives.includes(note))
    if (index >= 0) this.#due.splice(index, 1)
    else this.unexpected ??= note
  }

  hearAbort(attempt, by) {
    const expected = this.#aborts.get(attempt)
    if (!expected?.optional) this.hear(`${attempt}: its signal aborts`)
    if (expected && by !== expected.cause)
      this.#report(`job.abortedBy is ${by}`, `It should be '${expected.cause}' in ${attempt}`)
  }

  get isDecided() {
    return this.unexpected !== undefined || this.#due.length === 0
  }

  get fault() {
    const due = this.#due.map((alternatives) => alternatives.join(', or '))
    const detail = `Still expected: ${due.join(' | ') || 'nothing'}`
    if (this.unexpected)
      return { kind: `unexpected: ${pattern(this.unexpected)}`, detail: `Got: ${this.unexpected}\n${detail}` }
    return due.length > 0 ? { kind: `missing: ${pattern(due[0])}`, detail } : undefined
  }
}

/** What is wrong with the output on a page, if anything. Branches that run side by side may write in any order. */
export function outputFault(text, expected, inOrder) {
  const shown = text.split('\n').filter(Boolean)
  const wanted = expected
    .filter((line) => !line.optional || shown.includes(line.text))
    .map(({ text }) => text)
  if (new Set(shown).size < shown.length) return 'output is shown twice'
  if (shown.some((line) => !wanted.includes(line))) return 'output is shown that should be gone'
  if (shown.length < wanted.length) return 'output is missing'
  return inOrder && shown.join() !== wanted.join() ? 'output is out of order' : undefined
}

/** `found` is the Worker as each way of looking it up gives it. */
export function workerFault(found, { run, state, attempt }) {
  const wanted = `run ${run} ${state}, attempt ${attempt}`
  const wrong = found
    .map((one) => `${one.id} ${one.state}, attempt ${one.attempt}`)
    .find((one) => one !== wanted)
  return wrong && { kind: `a Worker is not ${state}`, detail: `Got: ${wrong}\nExpected: ${wanted}` }
}
