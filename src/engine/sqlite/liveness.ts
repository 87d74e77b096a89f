// Tells a dead process from a busy one: by its lock file, and by its pid.
import { existsSync, mkdirSync, readdirSync, readFileSync, readlinkSync, rmSync, statSync } from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { type Client, connect } from './driver.js'
import { lockFolder } from './location.js'

/**
 * A runner that has siblings takes its lock anew at each heartbeat. One in another container, whose pid means
 * nothing here, is dead once its lock has stayed free for this long.
 */
const TIME_TO_RELOCK = 2000

/** A lock file this new may be one whose owner is about to lock it. */
const NEW_FILE_GRACE = 60_000

function attempt(read: () => string): string | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** Pids mean the same to two processes only if this does. Two containers differ in their pid namespace. */
const pidSpace = (): string =>
  attempt(
    () => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim() + readlinkSync('/proc/self/ns/pid'),
  ) ?? hostname()

/** Linux says when a process began, which tells it from a later one with its pid. A zombie has ended. */
function startTimeOf(pid: number): string | undefined {
  const stat = attempt(() => readFileSync(`/proc/${pid}/stat`, 'utf8'))
  // The fields after the command's name, which may hold anything.
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ')
  return fields?.[0] === 'Z' ? 'ended' : fields?.[19]
}

export const ownIdentity = (): string => `${pidSpace()} ${startTimeOf(process.pid) ?? ''}`

/** Whether the process with this pid is still the one that had `identity`. Gives nothing if we cannot tell. */
function isRunning(pid: number, identity: string | null): boolean | undefined {
  const [space, startTime] = identity?.split(' ') ?? []
  if (space !== pidSpace()) return undefined
  try {
    process.kill(pid, 0)
  } catch (error) {
    if (Object(error).code === 'ESRCH') return false
  }
  return !startTime || (startTimeOf(pid) ?? startTime) === startTime
}

/** Each runner locks an empty SQLite file of its own, and the system lets go of that lock when the process dies. */
export class ProcessLocks {
  readonly #folder: string
  readonly #freeSince = new Map<string, number>()
  #own: Client | undefined

  constructor(database: string) {
    this.#folder = lockFolder(database)
  }

  /** Takes the lock, or takes it anew. A process loses its lock, unawares, if it so much as copies the file. */
  hold(id: string): void {
    this.#own?.close()
    try {
      mkdirSync(this.#folder, { recursive: true })
      this.#own = connect(join(this.#folder, id), { timeout: 1000 })
      this.#own.pragma('journal_mode = MEMORY')
      this.#own.exec('begin exclusive')
    } catch (cause) {
      throw new Error(`hono-worker cannot make a lock file in ${this.#folder}: ${(cause as Error).message}`, {
        cause,
      })
    }
  }

  release(): void {
    this.#own?.close()
  }

  /** A free lock is no proof, as its holder may have dropped it by copying the file. */
  isDead({ id, pid, process: identity }: { id: string; pid: number; process: string | null }): boolean {
    if (!this.#isFree(id)) {
      this.#freeSince.delete(id)
      return false
    }
    const running = isRunning(pid, identity)
    if (running !== undefined) return !running
    const since = this.#freeSince.get(id) ?? performance.now()
    this.#freeSince.set(id, since)
    return performance.now() - since >= TIME_TO_RELOCK
  }

  /** A missing or unreadable file proves nothing: the runner may see another folder. Its lease decides then. */
  #isFree(id: string): boolean {
    let probe: Client | undefined
    try {
      probe = connect(join(this.#folder, id), { fileMustExist: true })
      probe.pragma('schema_version')
      return true
    } catch {
      return false
    } finally {
      probe?.close()
    }
  }

  discard(id: string): void {
    this.#freeSince.delete(id)
    try {
      rmSync(join(this.#folder, id), { force: true })
    } catch {
      // Windows refuses while a sibling probes the file; `removeUnusedLocks` gets it later.
    }
  }

  /** Clears the files of runners that died before they had a row. */
  removeUnusedLocks(known: string[]): void {
    if (!existsSync(this.#folder)) return
    for (const id of readdirSync(this.#folder)) {
      const made = statSync(join(this.#folder, id), { throwIfNoEntry: false })?.mtimeMs
      if (
        !known.includes(id) &&
        made !== undefined &&
        Math.abs(Date.now() - made) > NEW_FILE_GRACE &&
        this.#isFree(id)
      )
        this.discard(id)
    }
  }
}
