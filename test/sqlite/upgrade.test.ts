// From 0.1.0. test/compatibility/ checks that what it stored opens whole.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { migrations } from '../../src/engine/sqlite/migrations.generated.js'
import { INPUT, program, RESULT } from '../compatibility/program.js'
import { node } from '../support/processes.js'
import { valueIn } from '../support/sqlite.js'
import { open, tempFolder } from '../support/workers.js'

function oldFile() {
  const database = join(tempFolder(), 'workers.db')
  cpSync('test/compatibility/data/0.1.0/workers.db', database)
  return database
}

const STATEMENTS = migrations.slice(2).flat().length

test.each([1, Math.floor(STATEMENTS / 2), STATEMENTS])(
  'a migration that is killed after statement %d is made again',
  async (count) => {
    const database = oldFile()
    const source = `import Database from 'better-sqlite3'
    import { createWorkers } from 'hono-worker'
    const { exec } = Database.prototype
    let statements = -1
    Database.prototype.exec = function (sql) {
      exec.call(this, sql)
      if (++statements === ${count}) process.kill(process.pid, 'SIGKILL')
    }
    createWorkers({ database: process.argv[1] })`
    expect(await node(['--input-type=module', '-e', source, database]).exited).toBe('SIGKILL')
    expect(valueIn(database, 'select max(version) from hono_worker_migrations')).toBe(2)

    const { sales, stepped } = program(open({ database }), { writing: false })
    expect(await sales.wait(INPUT, { scope: 'ada' })).toStrictEqual(RESULT)
    expect(await stepped.wait()).toEqual([new Date(5), 2])
    expect(valueIn(database, 'pragma integrity_check')).toBe('ok')
    const uncounted =
      'select sum(octet_length(value)) - (select sum(size) from hono_worker_sizes) from hono_worker_steps'
    expect(valueIn(database, uncounted)).toBe(0)
  },
)
