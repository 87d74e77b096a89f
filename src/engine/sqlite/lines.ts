// Whose turn it is. A round serves each foreground line once, in the order of their scopes, and then each background one.
import { sql } from 'drizzle-orm'
import { matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import type { Line, Queue } from './queue.js'
import { queues, type Turn } from './schema.js'

const FIRST_TURN: Turn = { background: false, from: ['', ''] }

/** The end of this round, and a whole one, each have a foreground half and a background half. */
const HALVES = 4

/** One claim's way through a job's lines. */
export class Round {
  /** As it was just after the last line that gave something. */
  turn: Turn
  readonly #name: string
  readonly #queue: Queue
  /** A claim of many Workers passes the same few lines again and again. */
  readonly #following = [
    new Map<string, string | undefined>(),
    new Map<string, string | undefined>(),
  ] as const

  constructor(queue: Queue, name: string, turn: Turn) {
    this.#queue = queue
    this.#name = name
    this.turn = turn
  }

  /**
   * Offers the turn to each line until `take` gives something. Without `withBackground`, those lines
   * are left out, and the one that was next among them stays so.
   */
  next<T>(withBackground: boolean, take: (line: Line) => T | undefined): T | undefined {
    const from: Turn['from'] = [...this.turn.from]
    for (let half = 0, { background } = this.turn; half < HALVES; half++, background = !background) {
      if (background && !withBackground) continue
      const kind = background ? 1 : 0
      for (
        let line = this.#lineFrom(background, from[kind]);
        line;
        line = this.#lineFrom(background, from[kind])
      ) {
        from[kind] = `${line.scope}\x01`
        const taken = take(line)
        if (taken === undefined) continue
        this.turn = { background, from }
        return taken
      }
      from[kind] = ''
    }
    return undefined
  }

  #lineFrom(background: boolean, from: string): Line | undefined {
    const name = this.#name
    const following = this.#following[background ? 1 : 0]
    if (!following.has(from)) following.set(from, this.#queue.scopeFrom({ name, background, scope: from }))
    const scope = following.get(from)
    return scope === undefined ? undefined : { name, background, scope }
  }
}

/** Keeps each job's turn in `queues`, so that all processes share one round. What it gives runs inside a transaction. */
export function rounds(
  { db, prepare }: Connection,
  queue: Queue,
): (name: string, work: (round: Round) => void) => void {
  const read = prepare(db.select().from(queues).where(matching(queues, 'name')))
  const replace = { target: queues.name, set: { turn: sql`excluded.turn` } }
  const write = prepare(db.insert(queues).values(placeholders('name', 'turn')).onConflictDoUpdate(replace))
  return (name, work) => {
    const turn = read.get({ name })?.turn ?? FIRST_TURN
    const round = new Round(queue, name, turn)
    work(round)
    // A job with one line always ends at the same turn, and so writes nothing.
    if (JSON.stringify(round.turn) !== JSON.stringify(turn)) write.run({ name, turn: round.turn })
  }
}
