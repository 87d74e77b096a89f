import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createWorkers } from 'hono-worker'
import { redis } from 'hono-worker/redis'
import { onTestFinished, vi } from 'vitest'
import { postgresOnTestClock, postgresPlace } from './postgres.js'
import { redisPlace } from './redis.js'

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'hono-worker-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Options for empty storage on the engine under test. Open them twice to share the storage. */
export function storage() {
  const [onRedis, onPostgres] = [redisPlace(), postgresPlace()]
  if (onRedis) return { engine: redis(onRedis) }
  return onPostgres
    ? { engine: postgresOnTestClock(onPostgres) }
    : { database: join(tempFolder(), 'workers.db') }
}

/** A logger that keeps its entries in `lines`. */
export function recordingLogger() {
  const lines = []
  const level = (name) => (fields, message) => lines.push({ level: name, message, ...fields })
  return { lines, info: level('info'), warn: level('warn'), error: level('error') }
}

/** `createWorkers`, quiet, on storage of its own unless given some, and closed after the test. */
export function open(options = {}) {
  const place = options.database || options.engine ? {} : storage()
  const workers = createWorkers({ logger: recordingLogger(), ...place, ...options })
  onTestFinished(() => workers.close({ timeout: 0 }))
  return workers
}

/** Puts this process's clock forward for the rest of the test. Timers are left alone. */
export function skipTime(milliseconds) {
  const before = vi.isMockFunction(Date.now) ? Date.now.getMockImplementation() : Date.now
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => before() + milliseconds)
  onTestFinished(() => spy.mockRestore())
}
