import type { PlainText } from '../output/plain-text.js'
import { RecentText } from '../output/recent-text.js'

/** One try at a step, with what it and the steps inside it wrote. They form a tree, whose root is the job itself. */
export class StepTry {
  readonly name: string
  readonly parent: StepTry | undefined
  readonly output: RecentText<StepTry>
  /** Puts the tries and the failures of an attempt in order. */
  readonly order: number
  /** Each try has its own, as programs that print side by side split their characters and codes apart. */
  decoder: PlainText | undefined
  /** When it began, if an earlier try had failed. */
  retriedAt: number | undefined
  /** It is one of its step's `retries`. */
  isRetry = false
  failed = false
  hasInner = false
  #wrote = false
  #withdrawn = false

  constructor(name: string, parent: StepTry | undefined, order: number, outputSize: number) {
    this.name = name
    this.parent = parent
    this.order = order
    this.output = new RecentText(outputSize)
    if (parent) parent.hasInner = true
  }

  /** This try and those around it, innermost first. */
  get path(): StepTry[] {
    return [this, ...(this.parent?.path ?? [])]
  }

  /** Code may go on in a try that has failed, as the other branches of a `Promise.all` do. */
  get isOver(): boolean {
    return this.failed || (this.parent?.isOver ?? false)
  }

  get isInRetry(): boolean {
    return this.isRetry || (this.parent?.isInRetry ?? false)
  }

  get isWithdrawn(): boolean {
    return this.#withdrawn || (this.parent?.isWithdrawn ?? false)
  }

  isInside(other: StepTry): boolean {
    return this === other || (this.parent?.isInside(other) ?? false)
  }

  /** Gives whether the text is to be shown. */
  write(text: string, writer: StepTry = this): boolean {
    this.#wrote = true
    this.output.add(text, writer)
    return !this.#withdrawn && (this.parent?.write(text, writer) ?? true)
  }

  /** Takes back what it has written and will write, as another try takes its place. Gives whether any was shown. */
  withdraw(): boolean {
    const wasShown = this.#wrote && !this.isWithdrawn
    this.#withdrawn = true
    if (this.#wrote)
      for (const { output } of this.path.slice(1)) output.remove((writer) => writer.isInside(this))
    return wasShown
  }
}
