// The command line of `npm run bench`. A measured process has none, so it is told what it needs.
import { parseArgs } from 'node:util'

/** Each engine's name, and the method of `scratch` that makes empty storage for it. */
const STORAGE = { SQLite: 'file', Redis: 'redis', Postgres: 'postgres' }

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { quick: { type: 'boolean', default: false }, engine: { type: 'string', multiple: true } },
})

const known = Object.keys(STORAGE).map((name) => name.toLowerCase())
const chosen = values.engine ?? known
if (chosen.some((name) => !known.includes(name))) throw new Error(`--engine must be ${known.join(' or ')}`)

export const named = positionals

/** The entries of `STORAGE` that `--engine` leaves. */
export const engines = Object.entries(STORAGE).filter(([name]) => chosen.includes(name.toLowerCase()))

/** `--quick` shows that a measure runs, and is too small for figures. */
export const sized = (full, quick) => (values.quick ? quick : full)
