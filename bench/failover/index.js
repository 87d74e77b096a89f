// How soon processes on one SQLite file hear of each other's finishes, deaths and freezes, with default options.
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { on, once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { cpus, loadavg, tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const now = () => Number(process.hrtime.bigint()) / 1e6
const held = async (url) => (await fetch(url, { headers: { Prefer: 'wait=25' } })).text()

/** Lets a held request arrive, and puts the next event at a random point of the engine's `period`. */
const settle = (period) => sleep(100 + Math.random() * period)

/** Calls `scenario` with a way to start processes on a new file. */
async function onNewFile(scenario) {
  const folder = mkdtempSync(join(tmpdir(), 'hono-worker-failover-'))
  const members = []
  async function start(options) {
    const settings = JSON.stringify({ database: join(folder, 'workers.db'), ...options })
    const child = fork(new URL('member.js', import.meta.url), [settings])
    const exited = once(child, 'exit')
    const messages = on(child, 'message', { signal: AbortSignal.timeout(120_000) })
    const member = {
      child,
      kill: () => child.kill('SIGKILL') && exited,
      async next(type) {
        const [message] = (await messages.next()).value
        assert.equal(message.type, type)
        return message
      },
    }
    members.push(member)
    member.url = `http://127.0.0.1:${(await member.next('ready')).port}`
    return member
  }
  try {
    return await scenario(start)
  } finally {
    await Promise.all(members.map((member) => member.kill()))
    rmSync(folder, { recursive: true })
  }
}

async function busy(start, kind = 'defined') {
  const member = await start()
  await fetch(`${member.url}/${kind}/k`)
  await member.next('began')
  return member
}

async function hearing(start) {
  const [web, runner] = await Promise.all([start({ run: false }), start()])
  const times = []
  for (let key = 0; key < 200; key++) {
    const page = held(`${web.url}/defined/${key}`)
    await runner.next('began')
    await settle(25)
    runner.child.send({})
    assert.equal(await page, 'attempt 1')
    times.push(now() - (await runner.next('returned')).at)
  }
  return times
}

const bySibling = (kind) => async (start) => {
  const first = await busy(start, kind)
  const sibling = await start()
  const page = held(`${sibling.url}/${kind}/k`)
  await settle(500)
  const killedAt = now()
  await first.kill()
  const { at } = await sibling.next('began')
  sibling.child.send({})
  assert.equal(await page, 'attempt 2')
  return at - killedAt
}

async function byRestart(start) {
  const first = await busy(start)
  const killedAt = now()
  await first.kill()
  const restarted = await start()
  return (await restarted.next('began')).at - killedAt
}

async function blocked(start) {
  const first = await busy(start)
  const sibling = await start()
  // Late in the time between two heartbeats, which leaves the least of the lease.
  await sleep(3500)
  const blockedAt = now()
  first.child.send({ block: 20_000 })
  assert.equal(await held(`${sibling.url}/defined/k`), 'attempt 1')
  return now() - blockedAt
}

async function frozen(start) {
  const first = await busy(start)
  const sibling = await start()
  const frozenAt = now()
  first.child.kill('SIGSTOP')
  return (await sibling.next('began')).at - frozenAt
}

async function measure(what, rounds, scenario) {
  const times = []
  for (let round = 0; round < rounds; round++) times.push(...[await onNewFile(scenario)].flat())
  times.sort((a, b) => a - b)
  const at = (share) => `${Math.round(times[Math.ceil(share * times.length) - 1])} ms`
  const spread = `median ${at(0.5)}, 95% ${at(0.95)}, longest ${at(1)}, of ${times.length}`
  console.log(`${what}: ${times.length === 1 ? at(1) : spread}`)
}

console.log(`Node ${process.versions.node}, ${cpus().length} × ${cpus()[0].model}, load ${loadavg()[0]}`)
await measure('From a finish to the real page in another process', 1, hearing)
await measure('From kill -9 to a sibling resuming a defined job', 10, bySibling('defined'))
await measure('From kill -9 to a sibling resuming a wrapped handler', 10, bySibling('wrapped'))
await measure('From kill -9 to the restarted process resuming, with its start-up', 10, byRestart)
await Promise.all([
  measure('A job that blocks for 20 s ends in its first attempt after', 1, blocked),
  process.platform !== 'win32' && measure('From SIGSTOP to a sibling resuming', 1, frozen),
])
