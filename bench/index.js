// npm run bench [-- name …]: measures hono-worker beside its peers, on loopback.
import { cpus, totalmem } from 'node:os'
import { findProgram } from '../scripts/programs.js'
import { withScratch } from './support/scratch.js'

const MEASURES = [
  'hits',
  'finish',
  'start',
  'submit',
  'throughput',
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

const names = process.argv.length > 2 ? process.argv.slice(2) : MEASURES
const unknown = names.filter((name) => !ALL.includes(name))
const missing = ['redis', 'chromium'].filter((name) => !findProgram(name))
if (unknown.length > 0) throw new Error(`Unknown measure ${unknown}. There are ${ALL.join(', ')}.`)
if (missing.length > 0) throw new Error(`The benchmark needs ${missing.join(' and ')}.`)

console.log(
  `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`,
)
console.log('Each figure is a median, with the least and the greatest in brackets.')
for (const name of names) await withScratch((await import(`./measures/${name}.js`)).default)
