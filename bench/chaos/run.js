import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createWorkers } from 'hono-worker'
import { Clients } from './clients.js'
import { ENGINES } from './engines.js'
import { draw, PROCESS_FAULTS } from './faults.js'
import { Fleet } from './fleet.js'
import { readJournal } from './journal.js'
import { chance } from './random.js'
import { readStreamed } from './streams.js'
import { verify } from './verify.js'

const MEAN_FAULT_GAP = 400

/** Caps leave a backlog, so the drain may take long. It ends once no Worker has finished for this long. */
const DRAIN_PATIENCE = 20_000

/** The seed fixes the jobs and the order of faults. Where each fault lands in a job is up to the machine. */
export async function runChaos(plan) {
  const startedAt = Date.now()
  const folder = mkdtempSync(join(tmpdir(), 'hono-worker-chaos-'))
  const journal = join(folder, 'journal')
  writeFileSync(journal, '')
  const { engine, seed } = plan
  const { place, faults, stop } = await ENGINES[engine].prepare(folder)
  const fleet = new Fleet(plan.processes, { engine, place, journal, seed })
  const clients = new Clients(seed, fleet)
  // Opened only after the faults, so that it does no recovering while they last.
  let reader
  let report
  try {
    await fleet.all('start')
    const struck = await storm(plan, fleet, clients, { ...PROCESS_FAULTS, ...faults })
    reader = createWorkers({ ...(await ENGINES[engine].connect(place)), run: false })
    await drain(clients, reader)
    clients.stop()
    await fleet.all('stop')
    const workers = await everyWorker(reader)
    for (const worker of workers) {
      if (worker.result instanceof ReadableStream) worker.result = await readStreamed(worker.result)
      else if (worker.result?.body) worker.result = await new Response(worker.result.body).json()
    }
    const { figures, violations } = verify(plan.jobs, readJournal(journal), workers)
    report = {
      figures: { ...struck, ...figures, seconds: Math.round((Date.now() - startedAt) / 1000) },
      violations: [...fleet.violations, ...violations],
      folder,
    }
    return report
  } finally {
    clients.stop()
    await fleet.all('kill')
    await reader?.close()
    await stop?.()
    if (report?.violations.length === 0) rmSync(folder, { recursive: true })
  }
}

/** Feeds the jobs in evenly between the faults, so that every fault meets work. Counts each kind. */
async function storm({ seed, jobs, faults: rounds }, fleet, clients, faults) {
  const struck = Object.fromEntries(Object.keys(faults).map((name) => [name, 0]))
  const underWay = []
  let next = 0
  for (let round = 0; round < rounds; round++) {
    await fleet.mostlyWell()
    const batch = Math.round((jobs * (round + 1)) / rounds) - next
    const gap = 2 * MEAN_FAULT_GAP * chance(seed, 'gap', round)
    for (let sent = 0; sent < batch; sent++, next++) {
      clients.visit(next)
      await sleep(gap / batch)
    }
    const [name, { strike }] = draw(faults, chance(seed, 'fault', round))
    struck[name]++
    underWay.push(strike(fleet, chance(seed, 'strike', round)))
  }
  await Promise.all(underWay)
  return struck
}

/** Waits until every client has its answer, and every Worker has ended. What is left then is stranded. */
async function drain(clients, reader) {
  let finished = 0
  for (let deadline = Date.now() + DRAIN_PATIENCE; Date.now() < deadline; await sleep(500)) {
    const { satisfied } = clients
    const workers = await everyWorker(reader, { results: false })
    const count = workers.filter((worker) => worker.finishedAt).length
    if (satisfied && count === workers.length) return
    if (count > finished) [finished, deadline] = [count, Date.now() + DRAIN_PATIENCE]
  }
}

async function everyWorker(workers, query) {
  const all = []
  let cursor
  do {
    const page = await workers.list({ ...query, limit: 1000, cursor })
    all.push(...page.items)
    cursor = page.cursor
  } while (cursor)
  return all
}
