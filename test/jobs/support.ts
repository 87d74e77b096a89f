import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { liveOf } from '../../src/jobs/live-progress.js'
import { readOutput } from '../../src/jobs/read-output.js'
import behaviours from '../fixtures/threads/together.js'
import { open, storage, tempFolder } from '../support/workers.js'

export const IN_A_THREAD = new URL('../fixtures/threads/together.js', import.meta.url)

export const PLACES = [
  ['on the main thread', behaviours],
  ['in a thread', IN_A_THREAD],
]

/** One Worker of a job in `together.js`. */
export function scene(body, given, options = {}) {
  const shared = { ...storage(), backoff: 0, ...options }
  const input = { ...given, log: join(tempFolder(), 'log') }
  writeFileSync(input.log, '')
  const self = {
    input,
    notes: () => readFileSync(input.log, 'utf8').split('\n').slice(0, -1),
    noted: (line) => expect.poll(self.notes).toContain(line),
    start: () => self.job.start(input),
    wait: () => self.job.wait(input),
    /** Stops the job where it pauses, and lets a new process finish it. */
    async acrossDeploy() {
      await self.start()
      await self.noted('paused')
      await self.workers.close({ timeout: 0 })
      begin()
      return self.wait()
    },
    async shown() {
      const { engine, reader } = coreOf(self.workers)
      const { output, checklist } = liveOf(await engine.records.get((await self.job.get(input)).id))
      return { text: output && (await readOutput(reader, output)), id: output?.id, checklist }
    },
  }
  function begin() {
    self.workers = open(shared)
    self.job = self.workers.define('job', body)
  }
  begin()
  return self
}
