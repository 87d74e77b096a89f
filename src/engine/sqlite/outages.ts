// Notices that the database or its log was deleted or replaced, opens it again, and repeats the calls that this
// cut short. SQLite itself would go on using the old file.
import { rmSync, statSync } from 'node:fs'
import { closedError, UnavailableError } from '../../support/errors.js'
import { OutageError, type Store, type StoreHost } from '../store.js'
import type { Client } from './driver.js'

class ReplacedFileError extends UnavailableError {}

function inodeOf(path: string): bigint | undefined {
  return statSync(path, { bigint: true, throwIfNoEntry: false })?.ino
}

/** The files that a connection has open. No other file can get their inode numbers while it has. */
export class OpenFiles {
  readonly #path: string
  readonly #log: string
  readonly #index: string
  readonly #inodes: Map<string, bigint | undefined>

  /** `path` has no symbolic link in it, as SQLite keeps the log beside the real file. */
  constructor(path: string) {
    this.#path = path
    this.#log = `${path}-wal`
    this.#index = `${path}-shm`
    this.#inodes = new Map([path, this.#log, this.#index].map((file) => [file, inodeOf(file)]))
  }

  /** False if this process's other connections have left SQLite with an index that is no longer on disk. */
  get complete(): boolean {
    return ![...this.#inodes.values()].includes(undefined)
  }

  check(): void {
    for (const file of this.#inodes.keys()) {
      if (!this.#isInPlace(file))
        throw new ReplacedFileError(`${file} was deleted or replaced while it was open`)
    }
  }

  /** If the files were replaced, this leaves nothing of the old ones that could harm the next connection. */
  close(client: Client): void {
    try {
      if ([...this.#inodes.keys()].every((file) => this.#isInPlace(file))) return
      // While its index is still the shared one, the log may hold commits that the database lacks.
      if (this.#isInPlace(this.#index)) client.pragma('wal_checkpoint(TRUNCATE)')
      if (this.#isInPlace(this.#path)) return
      // SQLite would apply the old database's log to the new one.
      for (const file of [this.#log, this.#index]) if (this.#isInPlace(file)) rmSync(file, { force: true })
    } finally {
      client.close()
    }
  }

  #isInPlace(file: string): boolean {
    return inodeOf(file) === this.#inodes.get(file)
  }
}

export interface ConnectedStore extends Store {
  /** Stops at once, because the files were replaced. Gives whether it is safe to open them again. */
  abandon(reason: Error): boolean
}

type Operations = Record<string, (...args: unknown[]) => Promise<unknown>>

/** SQLite shares a log's index between the connections of a process, so all have to close before any reopens. */
const inThisProcess = new Set<{
  path: string
  disconnect(reason: ReplacedFileError): void
  connect(): unknown
}>()

export function reopening(path: string, host: StoreHost, open: () => ConnectedStore): Store {
  const first = open()
  let current: ConnectedStore | undefined = first
  /** Why there will be no further connection. */
  let ended: Error | undefined

  function connect(): ConnectedStore {
    if (current) return current
    if (ended) throw ended
    try {
      current = open()
    } catch (cause) {
      throw new UnavailableError((cause as Error).message, { cause })
    }
    host.reconnected()
    host.recordChanged()
    host.workAvailable()
    return current
  }

  function disconnect(err: ReplacedFileError): void {
    const old = current
    current = undefined
    if (!old) return
    if (old.abandon(err)) {
      host.logger.warn({ err, database: path }, 'The database was deleted or replaced, so it is opened again')
    } else {
      ended ??= new OutageError(`${err.message}. The app has the file open too, so restart the process`)
      host.logger.error(
        { err: ended, database: path },
        'The database was deleted or replaced, and cannot be used',
      )
    }
  }

  function replaced(store: ConnectedStore, error: ReplacedFileError): void {
    if (store !== current || ended) return
    const all = [...inThisProcess].filter((other) => other.path === path)
    for (const other of all) other.disconnect(error)
    // One that cannot connect now tries again at its next call.
    for (const other of all)
      void Promise.resolve()
        .then(other.connect)
        .catch(() => {})
  }

  function forward(name: string): Operations[string] {
    return (...args) => {
      const store = current
      const on = (target: Store) => (target as unknown as Operations)[name]?.(...args) as Promise<unknown>
      if (!store) return Promise.resolve().then(connect).then(on)
      return on(store).catch((error) => {
        if (!(error instanceof ReplacedFileError)) throw error
        replaced(store, error)
        return on(connect())
      })
    }
  }

  const self = { path, disconnect, connect }
  inThisProcess.add(self)
  return {
    ...(Object.fromEntries(Object.keys(first).map((name) => [name, forward(name)])) as unknown as Store),
    async close() {
      ended = closedError()
      inThisProcess.delete(self)
      await current?.close()
    },
  }
}
