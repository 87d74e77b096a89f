import { setTimeout as sleep } from 'node:timers/promises'
import { heading, line, spread } from '../support/figures.js'
import { inBatches, KINDS, now } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, SHARED } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const JOBS = 48
const JOB_TIME = 20
const PATIENCE = 60_000

export async function subject(place, kind) {
  const spans = []
  async function run() {
    const from = now()
    await sleep(JOB_TIME)
    spans.push({ from, to: now() })
  }
  const start = KINDS[kind](await openWorkers(place, SHARED), run, { maxRunning: 1 })
  let made = 0
  return {
    start: (count) => inBatches(count, () => start(++made, process.pid)),
    takeSpans: () => spans.splice(0),
  }
}

/** From before the first start until the last job's end, as a multiple of the time that the jobs themselves took. */
async function sample(processes) {
  const from = now()
  await Promise.all(processes.map((call) => call('start', JOBS / processes.length)))
  const spans = []
  while (spans.length < JOBS) {
    if (now() - from > PATIENCE) throw new Error(`Only ${spans.length} of ${JOBS} jobs ran`)
    await sleep(250)
    for (const call of processes) spans.push(...(await call('takeSpans')))
  }
  spans.sort((a, b) => a.from - b.from)
  if (spans.some((span, at) => at > 0 && span.from < spans[at - 1].to))
    throw new Error('Two jobs ran at once')
  return (spans.at(-1).to - from) / spans.reduce((sum, span) => sum + span.to - span.from, 0)
}

export default async function handover() {
  heading(
    `${JOBS} jobs of ${JOB_TIME} ms under maxRunning: 1, on two processes, against the sum of their times`,
  )
  for (const [engine, storage] of engines) {
    for (const kind of Object.keys(KINDS)) {
      await withScratch(async (scratch) => {
        const place = await scratch[storage]()
        const open = () => scratch.subject(import.meta.url, place, kind)
        const processes = [await open(), await open()]
        const ratios = []
        await sample(processes)
        while (ratios.length < sized(5, 1)) ratios.push(await sample(processes))
        line(`${engine}, ${kind}`, spread(ratios, '×'))
      })
    }
  }
}
