/** The end of a text: all of it, or more than `limit` characters. It knows who wrote each piece. */
export class RecentText<Writer = void> {
  readonly #limit: number
  #pieces: { text: string; writer: Writer }[] = []
  #length = 0

  constructor(limit: number) {
    this.#limit = limit
  }

  add(text: string, writer: Writer): void {
    const last = this.#pieces.at(-1)
    if (last && last.writer === writer) last.text += text
    else this.#pieces.push({ text, writer })
    this.#length += text.length
    if (this.#length > 2 * this.#limit + 1) this.#trim()
  }

  remove(isRemoved: (writer: Writer) => boolean): void {
    this.#pieces = this.#pieces.filter(({ writer }) => !isRemoved(writer))
    this.#length = this.#pieces.reduce((sum, { text }) => sum + text.length, 0)
  }

  read(): string {
    return this.#pieces.map(({ text }) => text).join('')
  }

  take(): string {
    const text = this.read()
    this.#pieces = []
    this.#length = 0
    return text
  }

  #trim(): void {
    let excess = this.#length - this.#limit - 1
    this.#length -= excess
    for (const piece of this.#pieces) {
      const cut = Math.min(excess, piece.text.length)
      piece.text = piece.text.slice(cut)
      excess -= cut
    }
    this.#pieces = this.#pieces.filter(({ text }) => text)
  }
}
