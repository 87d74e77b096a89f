import { PlainText } from '../output/plain-text.js'
import type { ProgressSaver } from '../progress-saver.js'
import type { StepTry } from './step-try.js'

/** Sends what a job and its steps write to the page, and takes back what a failed try wrote. */
export class ShownOutput {
  readonly #root: StepTry
  readonly #saver: ProgressSaver
  /** Each try has its own, as programs that print side by side split their characters and codes apart. */
  readonly #decoders = new WeakMap<StepTry, PlainText>()
  /** That of the step which ended last, as the next one may complete its character or its code. */
  #spare: PlainText | undefined

  constructor(root: StepTry, saver: ProgressSaver) {
    this.#root = root
    this.#saver = saver
  }

  write(step: StepTry, piece: string | Uint8Array): void {
    let decoder = this.#decoders.get(step)
    if (!decoder) {
      decoder = this.#spare ?? new PlainText()
      this.#spare = undefined
      this.#decoders.set(step, decoder)
    }
    this.show(step, decoder.from(piece))
  }

  /** For text that is plain already. */
  show(step: StepTry, text: string): void {
    if (text && step.write(text)) this.#saver.write(text)
  }

  succeeded(step: StepTry): void {
    this.#spare = this.#decoders.get(step) ?? this.#spare
    this.#decoders.delete(step)
  }

  withdraw(step: StepTry): void {
    if (step.withdraw()) this.#saver.replaceOutput(() => this.#root.output.read())
  }
}
