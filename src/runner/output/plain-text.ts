import { types } from 'node:util'
import { check, rule } from '../../support/check-options.js'

const OUTPUT_RULE = rule(
  'a string or bytes',
  (value) => typeof value === 'string' || types.isUint8Array(value),
)

export const checkOutput = (value: unknown): void => check('job.write(): the text', value, OUTPUT_RULE)

const ESCAPE = '\x1b'
const BELL = '\x07'
/** The one-character forms of `ESC [` and `ESC \`. */
const CSI = '\x9b'
const TERMINATOR = '\x9c'

/** A code that has not ended by then never will, and what follows it is text again. */
const LONGEST = { escape: 16, parameters: 128, string: 4096 }

const CONTROL = /[^\P{Cc}\n\r\t]/u

/** Turns what a program prints into text whose only control characters are `\n`, `\r` and `\t`, however it is split. */
export class PlainText {
  #decoder: TextDecoder | undefined
  /** Colour and cursor codes have parameters. Titles and links have a string. */
  #inside: keyof typeof LONGEST | undefined
  #length = 0

  from(piece: string | Uint8Array): string {
    const text = typeof piece === 'string' ? piece : this.#decode(piece)
    if (!this.#inside && !CONTROL.test(text)) return text
    const kept: string[] = []
    for (const character of text) {
      if (this.#continuesCode(character)) continue
      if (character === ESCAPE) this.#enter('escape')
      else if (character === CSI) this.#enter('parameters')
      else if (!CONTROL.test(character)) kept.push(character)
    }
    return kept.join('')
  }

  #decode(bytes: Uint8Array): string {
    this.#decoder ??= new TextDecoder()
    return this.#decoder.decode(bytes, { stream: true })
  }

  #enter(part: keyof typeof LONGEST): void {
    this.#inside = part
    this.#length = 0
  }

  #continuesCode(character: string): boolean {
    const inside = this.#inside
    this.#inside = undefined
    if (!inside || ++this.#length > LONGEST[inside]) return false
    if (inside === 'string') {
      if (![BELL, TERMINATOR, ESCAPE, '\n'].includes(character)) this.#inside = inside
      return this.#inside !== undefined
    }
    if (character < ' ' || character > '~') return false
    if (inside === 'parameters') {
      if (character < '@') this.#inside = inside
    } else if (character < '0') this.#inside = inside
    else if (this.#length === 1 && character === '[') this.#enter('parameters')
    else if (this.#length === 1 && ']PX^_'.includes(character)) this.#enter('string')
    return true
  }
}
