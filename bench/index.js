// npm run bench [-- name … --engine postgres --quick]: measures hono-worker beside its peers, on loopback.
import { cpus, totalmem } from 'node:os'
import { findProgram } from '../scripts/programs.js'
import { engines, named } from './support/options.js'
import { withScratch } from './support/scratch.js'

const MEASURES = [
  'hits',
  'finish',
  'start',
  'pickup',
  'submit',
  'throughput',
  'turns',
  'caps',
  'claims',
  'handover',
  'waiting',
  'held',
  'followers',
  'download',
  'scale',
  'idle',
  'weight',
  'output',
  'reset',
  'requests',
]

/** This takes 15 minutes, so it runs only when it is named. */
const ALL = [...MEASURES, 'long-wait']

const names = named.length > 0 ? named : MEASURES
const unknown = names.filter((name) => !ALL.includes(name))
const servers = engines.map(([, storage]) => storage).filter((storage) => storage !== 'file')
const missing = [...servers, 'chromium'].filter((name) => !findProgram(name))
if (unknown.length > 0) throw new Error(`Unknown measure ${unknown}. There are ${ALL.join(', ')}.`)
if (missing.length > 0) throw new Error(`The benchmark needs ${missing.join(' and ')}.`)

console.log(
  `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`,
)
console.log('Each figure is a median, with the least and the greatest in brackets.')
for (const name of names) await withScratch((await import(`./measures/${name}.js`)).default)
