import { describe, expect, test } from 'vitest'
import { cluster, held } from '../support/processes.js'

const KINDS = ['defined', 'wrapped']

// No lease runs out in these tests, so only seeing that the process is dead can pass them.
const lease = 3_600_000

describe.each(KINDS)('after kill -9, a %s job', (kind) => {
  async function running() {
    const site = cluster({ lease })
    const first = await site.start('a')
    const { id } = await (await fetch(`${first.url}/${kind}/k`)).json()
    await site.noted({ type: 'waiting' })
    return { site, first, id }
  }

  test('is resumed by a sibling, from its last step', async () => {
    const { site, first, id } = await running()
    const sibling = await site.start('b')
    const page = held(`${sibling.url}/${kind}/k`)
    await first.kill()
    site.open('k')
    expect(await (await page).text()).toContain('a then b')
    expect(await sibling.workers.get(id)).toMatchObject({ state: 'succeeded', attempt: 2 })
    expect(site.notes({ step: 'first' })).toHaveLength(1)
    expect(site.notes({ type: 'log', level: 'warn' })).toMatchObject([{ runnerPid: first.child.pid }])
  })

  test('is resumed by the restarted process', async () => {
    const { site, first, id } = await running()
    await first.kill()
    site.open('k')
    const restarted = await site.start('b')
    expect(await (await held(`${restarted.url}/${kind}/k`)).text()).toContain('a then b')
    expect(await restarted.workers.get(id)).toMatchObject({ state: 'succeeded', attempt: 2 })
  })
})

test('a job that always kills its process fails after three recoveries, and the others go on', async () => {
  const site = cluster({ lease })
  const web = await site.start('web', { run: false })
  const innocents = ['x', 'y', 'z']
  for (const key of innocents) await web.job('stepless').start(key)
  const { id } = await web.job('killer').start('bad')

  // The innocent ones store no step and are under way at the first two deaths, so they look as guilty.
  for (const life of ['1', '2', '3', '4']) {
    const app = await site.start(life)
    if (life <= 2) await site.noted({ type: 'began', by: life }, 4)
    else for (const key of innocents) site.open(key)
    site.open(`bad-${life}`)
    expect(await app.exited).toBe('SIGKILL')
  }

  await site.start('last')
  await expect(web.job('killer').wait('bad')).rejects.toThrow('died or froze 4 times')
  expect(await web.workers.get(id)).toMatchObject({ attempt: 4, error: { name: 'CrashError' } })
  for (const key of innocents) expect(await web.job('stepless').wait(key)).toMatch(/3|4|last/)
  expect(await site.noted({ type: 'log', level: 'error' })).toMatchObject({ job: 'killer', id })
})
