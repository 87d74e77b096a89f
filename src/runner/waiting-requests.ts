import type { Caps } from '../engine/caps.js'
import type { Engine } from '../engine/engine.js'
import { ABANDONED_AFTER, isSuspect } from '../engine/lifecycle.js'
import { isAbandonable, type WorkerRecord } from '../engine/record.js'
import type { ClaimRequest } from '../engine/store.js'
import type { Execute } from '../jobs/definition.js'
import type { Watcher } from '../jobs/watcher.js'
import type { AsyncContext } from '../support/async-context.js'
import { after, sharedRetry } from '../support/timers.js'

export interface Claim {
  record: WorkerRecord
  execute: Execute
  /** The whole attempt runs in this. */
  asyncContext: AsyncContext
}

interface WaitingRequest extends Claim {
  withdraw(): void
  /** The key of its line. */
  line: string
  /** A claim of it has been sent, so it may be an asker. */
  hasAsked: boolean
  /** The value of `#round` when a claim of it was last refused, or failed. */
  refusedIn?: number
}

/** As in `Store.claim`: the due Workers of one scope that are all `background`, or all not. */
type Line = Set<WaitingRequest>

const lineOf = ({ background, scope }: WorkerRecord): string => `${Number(background)}${scope}`

/**
 * A wrapped handler can only run with a request. This keeps one for each queued Worker of a wrapped job,
 * until there is a slot. Several processes may have a request for one Worker; the claim picks one of them.
 */
export class WaitingRequests {
  readonly #engine: Engine
  readonly #watcher: Watcher
  readonly #onDue: () => void
  readonly #waiting = new Map<string, WaitingRequest>()
  /** In the order of their turns. A line that is refused keeps its turn. */
  readonly #lines = new Map<string, Line>()
  readonly #askAgainLater = sharedRetry(() => this.#askAgainNow())
  /** Rises whenever a place under a cap may have come free. */
  #round = 0
  /** The round in which a cap on the whole job refused a claim. */
  #fullIn = -1

  constructor(engine: Engine, watcher: Watcher, onDue: () => void) {
    this.#engine = engine
    this.#watcher = watcher
    this.#onDue = onDue
  }

  add(claim: Claim): void {
    const { record } = claim
    const { id } = record
    if (record.state !== 'queued' || this.#waiting.has(id)) return

    const wake = (): void => {
      const now = Date.now()
      const wait = waiting.record.runAt - now
      if (wait > 0) this.#leaveLine(waiting)
      else {
        this.#joinLine(waiting)
        this.#onDue()
      }
      if (keptUntil - now < ABANDONED_AFTER / 2 && !isAbandonable(waiting.record)) {
        keptUntil = now + ABANDONED_AFTER
        this.#engine.transitions.retain(id, { until: keptUntil }).catch(() => {
          keptUntil = 0
        })
      }
      cancel()
      cancel = after(Math.min(wait > 0 ? wait : Infinity, ABANDONED_AFTER / 10), wake)
    }
    const unwatch = this.#watcher.watch(record, (next) => {
      if (next?.state !== 'queued') return waiting.withdraw()
      // An asker stays at the front of its line. Behind others it could not ask for the place that is kept for it.
      if (lineOf(next) !== waiting.line && !waiting.hasAsked) {
        this.#leaveLine(waiting)
        waiting.line = lineOf(next)
      }
      waiting.record = next
      wake()
    })
    const withdraw = (): void => {
      this.#waiting.delete(id)
      this.#leaveLine(waiting)
      unwatch()
      cancel()
      // Those behind it were held back for its sake.
      if (waiting.refusedIn === this.#round) this.#askAgainNow()
    }

    const waiting: WaitingRequest = { ...claim, withdraw, line: lineOf(record), hasAsked: false }
    let keptUntil = record.keepUntil
    let cancel = (): void => {}
    this.#waiting.set(id, waiting)
    wake()
  }

  /** The next claim asks again for those that were refused. */
  placeMayBeFree(): void {
    this.#round++
  }

  /** As `Transitions.claim`, but it may give fewer and then say that more are due. */
  async claim(request: Omit<ClaimRequest, 'name'>): Promise<Claim[]> {
    const round = this.#round
    const picked = this.#pick(request)
    const answers = await Promise.allSettled(
      picked.map(({ record }) => this.#engine.transitions.claimWrapped(record.id, request.caps)),
    )
    const claims: Claim[] = []
    for (const [index, waiting] of picked.entries()) {
      const settled = answers[index]
      const answer = settled?.status === 'fulfilled' ? settled.value : 'failed'
      if (typeof answer === 'string') {
        waiting.refusedIn = round
        if (answer === 'failed') this.#askAgainLater()
        else if (answer !== 'maxRunningPerScope') this.#fullIn = round
        continue
      }
      if (this.#waiting.get(waiting.record.id) === waiting) waiting.withdraw()
      this.#endTurn(waiting.line)
      if (answer)
        claims.push({ record: answer, execute: waiting.execute, asyncContext: waiting.asyncContext })
    }
    if (picked.length > 0) this.#onDue()
    return claims
  }

  /** Gives the Workers that were waiting. */
  close(): WorkerRecord[] {
    const all = [...this.#waiting.values()]
    for (const waiting of all) waiting.withdraw()
    return all.map(({ record }) => record)
  }

  /**
   * Takes one from each line in turn. A refused Worker becomes an asker, which goes before those of other processes.
   * So under caps it takes no more than one from a line, and under a cap on the whole job one in all.
   */
  #pick({ limit, suspect, background, caps }: Omit<ClaimRequest, 'name'>): WaitingRequest[] {
    const most = capsWholeJob(caps) ? 1 : limit
    const picked = new Set<WaitingRequest>()
    const now = Date.now()
    const mayBegin = (waiting: WaitingRequest): boolean =>
      !picked.has(waiting) && waiting.record.runAt <= now && (suspect || !isSuspect(waiting.record))

    for (let before = -1; picked.size > before && (before < 0 || !caps); ) {
      before = picked.size
      for (const line of this.#lines.values()) {
        if (picked.size === most) break
        const next = firstOf(
          line,
          (waiting) => (waiting.record.background && background <= 0) || mayBegin(waiting),
        )
        if (!next || next.refusedIn === this.#round || (next.record.background && background <= 0)) continue
        // Askers that are ahead of the one that was refused still have to ask.
        if (this.#fullIn === this.#round && next.refusedIn === undefined) continue
        suspect &&= !isSuspect(next.record)
        background -= Number(next.record.background)
        next.hasAsked = true
        picked.add(next)
      }
    }
    return [...picked]
  }

  #askAgainNow(): void {
    this.placeMayBeFree()
    this.#onDue()
  }

  #joinLine(waiting: WaitingRequest): void {
    this.#lines.set(waiting.line, (this.#lines.get(waiting.line) ?? new Set()).add(waiting))
  }

  #leaveLine(waiting: WaitingRequest): void {
    const line = this.#lines.get(waiting.line)
    if (line?.delete(waiting) && line.size === 0) this.#lines.delete(waiting.line)
  }

  #endTurn(key: string): void {
    const line = this.#lines.get(key)
    if (line && this.#lines.delete(key)) this.#lines.set(key, line)
  }
}

const capsWholeJob = (caps: Caps | undefined): boolean => !!(caps?.maxRunning || caps?.rate)

function firstOf(line: Line, matches: (waiting: WaitingRequest) => boolean): WaitingRequest | undefined {
  for (const waiting of line) if (matches(waiting)) return waiting
  return undefined
}
