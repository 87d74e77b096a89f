// Looks into the real storage, once everything in it has expired.
import { appPool } from '../support/postgres.js'
import { inspector } from '../support/redis.js'
import { inFile } from '../support/sqlite.js'

/** These do not grow with the number of runs. Redis's keys for caps expire on its own clock, which does not skip. */
const LASTING_TABLES = /^sqlite_|migrations$|_(clock|counts|history|sizes)$/
const LASTING_KEYS =
  /}:(history:.*|(begun|askers|refused):\w+|seq|latest|jobs|(un)?indexed|queue:\w+:(meta|marker|id|events))$/

function rowsIn(database) {
  return inFile(database, (client) => {
    const tables = client.prepare("select name from sqlite_master where type = 'table'").pluck().all()
    const hasRows = (table) => client.prepare(`select 1 from "${table}" limit 1`).get()
    return tables.filter((table) => !LASTING_TABLES.test(table) && hasRows(table))
  })
}

const GROWING_ON_POSTGRES = 'workers progress steps tagged large_values chunks askers begun runners'.split(
  ' ',
)

async function tablesIn(pool, schema) {
  const probes = GROWING_ON_POSTGRES.map(
    (table) => `(select '${table}' as name from ${schema}.${table} limit 1)`,
  )
  return (await pool.query(probes.join(' union all '))).rows.map(({ name }) => name)
}

/** Gives a function that lists, for each of these places, the tables or keys that should be gone. */
export function leftoversIn(places) {
  if (places[0].database) return async () => places.map(({ database }) => rowsIn(database))
  if (places[0].schema) {
    const pool = appPool(places[0].url, { max: 2 })
    return () => Promise.all(places.map(({ schema }) => tablesIn(pool, schema)))
  }
  const client = inspector(places[0].url)
  return async () => {
    const keys = (await client.keys('*')).filter((key) => !LASTING_KEYS.test(key))
    return places.map(({ prefix }) =>
      keys.filter((key) => key.includes(prefix)).map((key) => key.replace(`{${prefix}}:`, '')),
    )
  }
}
