import { expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { open } from '../support/workers.js'
import { recordOf } from './wait-support.js'

test('a listener hears of changes though the record that it brings makes the last other one leave', async () => {
  const workers = open({ run: false })
  const { id } = await workers.define('job', () => {}).start()
  const { watcher } = coreOf(workers)
  const record = await recordOf(workers, id)
  const unwatch = watcher.watch({ ...record, rev: record.rev - 1 }, () => unwatch(), true)
  const heard = []
  watcher.watch(record, (next) => heard.push(next.state))
  await workers.cancel(id)
  await expect.poll(() => heard).toEqual(['cancelled'])
})
