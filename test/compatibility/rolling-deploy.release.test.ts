// The real 0.2.0 and this release, side by side on one storage.
import { describe, expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { cluster, held, sharedStorage } from '../support/processes.js'
import { ownRedis } from '../support/redis.js'
import { textOf } from '../support/requests.js'

const STORAGES = { SQLite: sharedStorage }
if (findProgram('redis')) STORAGES.Redis = async () => ({ redisUrl: (await ownRedis()).url })

const OLD = { release: '0.2.0' }
const keys = (start, count) => Array.from({ length: count }, (_, n) => `${start}${n}`)
const scopeOf = (key) => ({ scope: `user ${key.at(-1)}` })

inBrowser.each(Object.keys(STORAGES))('a rolling deploy from 0.2.0 on %s', (engine) => {
  describe.each([{}, { version: 'same' }])('with %j', (options) => {
    test('loses nothing and does nothing twice: open pages, runs in flight, a backlog and a schedule', async () => {
      const site = cluster({ ...options, concurrency: 4 }, await STORAGES[engine]())
      const old = await site.start('old', { ...OLD, ticks: true })
      site.open('done')
      await textOf(held(`${old.url}/wrapped/done`))
      const pages = [await visit(`${old.url}/defined/d`), await visit(`${old.url}/wrapped/w`)]
      for (const page of pages) await shows(page, 'Waiting in old')
      await site.noted({ type: 'tick' })
      const before = keys('before', 20)
      for (const key of before) await old.job('stepless').start(key, scopeOf(key))
      const delayed = await old.job('stepless').start('delayed', { delay: 3_600_000 })

      // Side by side, each starts the same Workers, and both run them.
      const fresh = await site.start('new', { ticks: true })
      const during = keys('during', 40)
      for (const key of during) {
        const both = await Promise.all(
          [old, fresh].map((app) => app.job('stepless').start(key, scopeOf(key))),
        )
        expect(both[0].id).toBe(both[1].id)
      }
      const all = [...before, ...during]
      for (const key of all) site.open(key)
      const results = (app) => Promise.all(all.map((key) => app.job('stepless').wait(key, scopeOf(key))))
      const made = await results(old)
      expect([await results(fresh), new Set(made)]).toEqual([made, new Set(['old', 'new'])])
      expect(await textOf(held(`${fresh.url}/wrapped/done`))).toContain('old then old')
      await site.noted({ type: 'tick' }, site.notes({ type: 'tick' }).length + 3)

      // The pages' own process is replaced.
      expect(await old.shutDown({ timeout: 500 })).toBe(0)
      await site.start('replacement', { port: old.port, ticks: true })
      site.open('d')
      site.open('w')
      for (const page of pages) await shows(page, 'Made by old then')
      await site.noted({ type: 'tick' }, site.notes({ type: 'tick' }).length + 2)

      const begun = site.notes({ type: 'began' }).map(({ key }) => key)
      expect(begun.sort()).toEqual([...all, 'done', 'd', 'd', 'w', 'w'].sort())
      const steps = site.notes({ type: 'step' }).map(({ key, step }) => `${key} ${step}`)
      expect(steps.sort()).toEqual([
        'd first',
        'd second',
        'done first',
        'done second',
        'w first',
        'w second',
      ])
      const seconds = site.notes({ type: 'queued tick' }).map(({ at }) => Math.floor(at / 1000))
      expect(new Set(seconds).size).toBe(seconds.length)
      expect(await fresh.job('stepless').get('delayed')).toMatchObject({ id: delayed.id, state: 'queued' })
      expect(site.notes({ type: 'log' }).filter(({ level }) => level !== 'info')).toEqual([])
    })

    test.each(['old', 'new'])(
      'the other resumes the jobs of the %s process when that is killed',
      async (dying) => {
        const site = cluster({ ...options, concurrency: 1, lease: 3000 }, await STORAGES[engine]())
        const apps = { old: await site.start('old', OLD), new: await site.start('new') }
        const staying = dying === 'old' ? 'new' : 'old'
        for (const key of ['a', 'b']) await apps[dying].job('gated').start(key)
        const { key } = await site.noted({ type: 'waiting', by: dying })
        await apps[dying].kill()
        for (const gate of ['a', 'b']) site.open(gate)
        expect(await apps[staying].job('gated').wait(key)).toBe(`${dying} then ${staying}`)
        expect(site.notes({ type: 'step', key })).toHaveLength(2)
      },
    )
  })

  test('with a version that changes, the new one makes its own results, as it did in 0.2.0', async () => {
    const site = cluster({}, await STORAGES[engine]())
    const old = await site.start('old', { ...OLD, version: 'a' })
    site.open('finished')
    await old.job('stepless').wait('finished')
    const { id } = await old.job('gated').start('running')
    await site.noted({ type: 'waiting' })
    const fresh = await site.start('new', { version: 'b' })
    expect(await fresh.job('stepless').get('finished')).toBeUndefined()
    expect(await fresh.job('gated').get('running')).toBeUndefined()
    await old.shutDown({ timeout: 0 })

    site.open('running')
    await expect.poll(() => fresh.workers.get(id)).toMatchObject({ result: 'old then new' })
    expect(await fresh.job('gated').wait('running')).toBe('new then new')
    expect(await fresh.job('stepless').wait('finished')).toBe('new')
  })
})
