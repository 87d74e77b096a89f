// What one attempt at a program should do. It holds the rules for steps, output, and waits for other jobs and for sent values.

const STEP_PADDING = 70_000
const RESULT_PADDING = 300_000

/** What is thrown in the model. `text` is how the program would describe the real error. */
const failure = (name, fatal) => ({
  fatal,
  text: `${fatal ? 'NonRetryableError' : 'Error'}: ${name} broke, code ${name}, cause ${name}`,
})

async function allSettledThenThrow(promises) {
  const rejected = (await Promise.allSettled(promises)).find(({ status }) => status === 'rejected')
  if (rejected) throw rejected.reason
}

/** An attempt that is ended early simply stays at its gates. */
export class ModelAttempt {
  /** The output, each line with the tries of the steps that it was written in. */
  lines = []
  stepsUnderWay = 0
  /** The steps that have thrown, with no stored step after them yet. A restart forgets these. */
  thrown = new Map()
  /** The result so far, from the moment that it is a stream. */
  pieces

  constructor(model, run) {
    this.model = model
    this.run = run
    this.number = ++run.attempts
    this.label = `run ${run.number} attempt ${this.number}`
  }

  async perform() {
    const { body, result, large, ending } = this.model.program
    const piece = (name) => `${name} of ${this.label}${large ? `<${RESULT_PADDING}>` : ''};`
    this.note(`begins under version ${this.model.version}`)
    await this.block(body, [])
    await this.gate('return')
    if (result === 'value') return piece('value')

    this.pieces = []
    await this.gate('head')
    this.pieces.push(piece('head'))
    await this.work({ name: 'tail', fails: ending === 'breaks' ? 1 : 0 })
    if (ending === 'tooLarge') throw { fatal: true, stopsTheJob: true }
    if (ending === 'short') throw {}
    return this.pieces[0] + piece('tail')
  }

  note(text) {
    this.model.expect(`${this.label}: ${text}`)
  }

  gate(name, throws) {
    return this.model.gate(this, name, throws)
  }

  async work({ name, fails, fatal }) {
    if (await this.gate(name, fails)) throw failure(name, fatal)
  }

  async block(body, inside) {
    for (const one of body) await this.statement(one, inside)
  }

  async statement(one, inside) {
    switch (one.type) {
      case 'write':
        return void this.lines.push({ text: `${one.name} of ${this.label}`, inside })
      case 'work':
        return this.work(one)
      case 'waitFor':
        return this.waitFor(one)
      case 'catch':
        return this.block(one.body, inside).catch(() => this.block(one.fallback, inside))
      case 'parallel': {
        const branches = [this.block(one.left, inside), this.block(one.right, inside)]
        return one.failsFast ? Promise.all(branches) : allSettledThenThrow(branches)
      }
      case 'late': {
        const promise = this[one.first.type](one.first, inside)
        const settled = Promise.allSettled([promise]).then(() => this.note(`${one.first.name} has settled`))
        await this.block(one.meanwhile, inside).catch(async (error) => {
          if (!one.failsFast) await settled
          throw error
        })
        return this.awaited(one.first, promise)
      }
      default:
        return this.awaited(one, this[one.type](one, inside))
    }
  }

  async awaited({ type, name }, promise) {
    try {
      this.note(`${name} gives ${await promise}`)
    } catch (error) {
      this.note(`${name} throws ${error.text}`)
      if (type === 'wait') await this.gate(`${name} rethrow`)
      throw error
    }
  }

  async step(one, inside) {
    const { steps, failedSteps } = this.run
    const stored = steps.get(one.name)
    if (stored) {
      this.lines.push(...stored.lines.map((line) => ({ ...line, inside })))
      this.keepBranch(this.model.now())
      return stored.value
    }
    const failed = failedSteps.get(one.name)
    if (failed && !inside.some((outer) => outer.retriedAt)) {
      this.model.relyOn('stored failure')
      // Nothing says whether a step that throws again also writes again.
      this.lines.push(...failed.lines.map((line) => ({ ...line, inside, optional: true })))
      throw failed.error
    }
    this.stepsUnderWay++
    try {
      return await this.tryStep(one, inside)
    } finally {
      this.stepsUnderWay--
    }
  }

  async tryStep({ name, body, retries, large }, inside) {
    const calledAt = this.model.now()
    for (let failures = 0; ; failures++) {
      const thisTry = { name, retriedAt: failures > 0 ? this.model.now() : 0 }
      const written = () => this.lines.filter((line) => line.inside.includes(thisTry))
      this.note(`${name} runs`)
      try {
        await this.block(body, [...inside, thisTry])
      } catch (error) {
        if (error.fatal || failures === retries) {
          this.thrown.set(name, {
            error,
            at: this.model.now(),
            lines: written(),
            within: inside.map((outer) => outer.name),
          })
          throw error
        }
        this.lines = this.lines.filter((line) => !line.inside.includes(thisTry))
        for (const [inner, { within }] of this.thrown) if (within.includes(name)) this.thrown.delete(inner)
        continue
      }
      const value = `value of ${this.label}${large ? `<${STEP_PADDING}>` : ''}`
      this.run.steps.set(name, { value, lines: written() })
      this.keepBranch(calledAt)
      return value
    }
  }

  /** The job has gone past its failures to a stored step, whichever attempt stored that. */
  keepBranch(calledAt) {
    const { failedSteps } = this.run
    for (const [name, failed] of this.thrown) {
      // A step that was already under way cannot show whether the lost class changes the branch.
      if (failed.error.losesClass && calledAt < failed.at) continue
      // A step resumes from its first try, so a failure in a later one replaces none.
      if (!failedSteps.has(name)) failedSteps.set(name, failed)
      this.thrown.delete(name)
    }
  }

  /** A timeout is stored, so a value that comes later goes to the next call, in every attempt. */
  async waitFor({ name, timesOut }) {
    const { sent, timedOut } = this.run
    this.note(`${name} is awaited`)
    this.keepBranch(this.model.now())
    if (timesOut && !sent.has(name)) timedOut.add(name)
    if (timedOut.has(name)) this.note(`${name} times out`)
    if (!sent.has(name)) await this.model.awaitValue(name)
    this.note(`${name} gives ${sent.get(name)}`)
  }

  async wait(one, inside) {
    const { model, run } = this
    let child = model.children.get(one.name)
    if (child?.failedAt) {
      const automatic = one.fatal ? [] : [run.retriedAt, ...inside.map((step) => step.retriedAt)]
      if (child.failedAt < Math.max(run.buttonPressedAt, ...automatic)) {
        model.relyOn('child retry')
        child = undefined
      }
    }
    child ??= model.startChild(one)
    const failed = await child.failed
    if (model.attempt !== this) await new Promise(() => {})
    if (failed) throw { text: `WorkerError: failed, ${one.name} broke`, losesClass: true }
    return `value of ${one.name}`
  }
}
