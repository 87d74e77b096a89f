// Behind PgBouncer in transaction mode.
import { describe, expect, test } from 'vitest'
import { freePort } from '../../scripts/free-port.js'
import { findProgram } from '../../scripts/programs.js'
import { DAY, engineProcess, openEngine, start } from '../engine/harness.js'
import { appPool, pgbouncerFor, postgresPlace } from '../support/postgres.js'
import { recordingLogger } from '../support/workers.js'
import { openOn, warningsOf } from './support.js'

const POLLS = expect.stringContaining('LISTEN does not work')

async function behindPooler() {
  const { url: directUrl, schema } = postgresPlace()
  const pooler = await pgbouncerFor(directUrl)
  return { pooler, directUrl, place: { url: pooler.url, schema } }
}

describe.skipIf(!findProgram('pgbouncer'))('behind a pooler', () => {
  test.each([
    ['says once that it polls', false],
    ['listens through directUrl', true],
  ])('jobs run once, in a transaction too, and a process %s', async (_, direct) => {
    const { pooler, directUrl, ...rest } = await behindPooler()
    const place = { ...rest.place, ...(direct && { directUrl }) }
    const logger = recordingLogger()
    const job = openOn(place, { run: false, logger }).define('job', () => {})
    const ran = []
    for (let runners = 0; runners < 2; runners++)
      openOn(place).define('job', (n, job) => job.step('note', () => ran.push(n) && n), { maxRunning: 5 })
    const inputs = Array.from({ length: 30 }, (_, n) => n)
    expect(await Promise.all(inputs.map((n) => job.wait(n)))).toEqual(inputs)
    expect(ran.toSorted((a, b) => a - b)).toEqual(inputs)

    const tx = await appPool(pooler.url).connect()
    await tx.query('begin')
    await job.start(30, { tx })
    await tx.query('commit').finally(() => tx.release())
    await expect.poll(() => ran).toContain(30)

    await pooler.restart()
    await expect.poll(() => job.wait(31).catch(() => {})).toBe(31)
    expect(warningsOf(logger).filter((message) => message.includes('LISTEN'))).toEqual(direct ? [] : [POLLS])
  })

  test('a directUrl that leads nowhere costs only the listening', async () => {
    const { place } = await behindPooler()
    const logger = recordingLogger()
    const directUrl = `postgres://app@127.0.0.1:${await freePort()}/postgres`
    expect(
      await openOn({ ...place, directUrl }, { logger })
        .define('job', (n) => n)
        .wait(1),
    ).toBe(1)
    expect(logger.lines).toMatchObject([{ message: POLLS, err: { code: 'ECONNREFUSED' } }])
  })

  test('a killed runner is seen to be dead with directUrl, and keeps its lease without', async () => {
    const { place, directUrl } = await behindPooler()
    const engine = openEngine(place, { lease: DAY })
    const attempts = []
    for (const [key, more] of Object.entries({ pooled: {}, direct: { directUrl } })) {
      const child = engineProcess({ ...place, ...more }, DAY)
      await start(engine, key)
      attempts.push(...(await child.call('claim', 'job', 1, true)))
      await child.kill()
    }
    const states = () => Promise.all(attempts.map(async ({ id }) => (await engine.get(id)).state))
    await expect.poll(states).toEqual(['running', 'queued'])
  })
})
