import { parseArgs } from 'node:util'
import { ENGINES } from './engines.js'
import { runChaos } from './run.js'

const { values } = parseArgs({
  options: {
    engine: { type: 'string', default: 'sqlite' },
    seed: { type: 'string', default: String(Date.now() % 1_000_000) },
    processes: { type: 'string', default: '4' },
    jobs: { type: 'string', default: '2000' },
    faults: { type: 'string', default: '200' },
  },
})

const { engine, ...numbers } = values
if (!Object.hasOwn(ENGINES, engine)) throw new Error(`--engine must be ${Object.keys(ENGINES).join(' or ')}`)
const plan = { engine }
for (const [name, value] of Object.entries(numbers)) {
  if (!/^\d+$/.test(value)) throw new Error(`--${name} must be a whole number`)
  plan[name] = Number(value)
}

console.log(`chaos ${JSON.stringify(plan)}`)
const { figures, violations, folder } = await runChaos(plan)
for (const [name, value] of Object.entries(figures)) console.log(`${String(value).padStart(8)}  ${name}`)
for (const violation of violations.slice(0, 50)) console.error(violation)
console.log(
  violations.length === 0 ? 'PASS: no violations' : `FAIL: ${violations.length} violations. See ${folder}`,
)
process.exitCode = violations.length === 0 ? 0 : 1
