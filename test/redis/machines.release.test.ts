import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { nginx } from '../support/nginx.js'
import { ownRedis, redisPlace } from '../support/redis.js'
import { tempFolder } from '../support/workers.js'
import { runnerProcess, webProcess } from './processes.js'

/** Two web processes behind round-robin nginx, and two runners, all with default settings. */
async function machines() {
  const folder = tempFolder()
  writeFileSync(join(folder, 'journal'), '')
  const env = { FOLDER: folder, REDIS_PLACE: JSON.stringify(redisPlace()) }
  const two = (start, file) => Promise.all([1, 2].map(() => start(`test/redis/site/${file}`, env)))
  const [webs, runners] = await Promise.all([two(webProcess, 'server.js'), two(runnerProcess, 'jobs.js')])
  const { url } = await nginx({
    http: `upstream webs { ${webs.map((web) => `server ${new URL(web.url).host};`).join(' ')} }`,
    server: 'location / { proxy_pass http://webs; proxy_set_header Host $http_host; }',
  })
  return {
    url,
    webs,
    all: [...webs, ...runners],
    openGate: () => writeFileSync(join(folder, 'gate'), ''),
    /** The pids that noted `what`, in order. */
    noted: (what) =>
      [...readFileSync(join(folder, 'journal'), 'utf8').matchAll(new RegExp(`^${what} (\\d+)$`, 'gm'))].map(
        (match) => Number(match[1]),
      ),
  }
}

const json = async (url, init) => (await fetch(url, init)).json()

describe.skipIf(!findProgram('nginx')).each(['defined', 'wrapped'])('a %s job on four processes', (kind) => {
  test('has one run, and its progress, cancel and reset reach them all', async () => {
    const { url, webs, noted, openGate } = await machines()
    const hits = await Promise.all(Array.from({ length: 20 }, () => fetch(`${url}/${kind}`)))
    expect(new Set(hits.map((hit) => hit.headers.get('served-by'))).size).toBe(2)
    const [id, ...otherIds] = new Set(await Promise.all(hits.map(async (hit) => (await hit.json()).id)))
    expect(otherIds).toEqual([])
    for (const web of webs) {
      await expect
        .poll(() => json(`${web.url}/${kind}`))
        .toMatchObject({ id, progress: { message: 'Half way' } })
    }
    const [worker] = noted('began')
    expect(noted('began')).toEqual([worker])
    expect(webs.some(({ pid }) => pid === worker)).toBe(kind === 'wrapped')

    const bystander = webs.find(({ pid }) => pid !== worker)
    await fetch(`${bystander.url}/cancel/${id}`, { method: 'POST' })
    await expect.poll(() => noted('aborted')).toEqual([worker])
    for (const web of webs) expect((await fetch(`${web.url}/${kind}`)).status).toBe(410)

    await fetch(`${webs[0].url}/reset/${id}`, { method: 'POST' })
    const next = await json(`${webs[1].url}/${kind}`)
    expect(next.id).not.toBe(id)
    const held = webs.map((web) => fetch(`${web.url}/${kind}`, { headers: { Prefer: 'wait=30' } }))
    openGate()
    for (const answer of await Promise.all(held)) expect(await answer.text()).toBe(`Real page of ${next.id}`)
    expect(noted('began')).toHaveLength(2)
  })

  inBrowser('in a browser', () => {
    test('reaches the real page when the process that runs it is killed', async () => {
      const { url, all, noted, openGate } = await machines()
      const page = await visit(`${url}/${kind}`)
      await shows(page, 'Half way')
      await all.find(({ pid }) => pid === noted('began')[0]).kill()
      openGate()
      await shows(page, 'Real page of')
      expect(new Set(noted('began')).size).toBe(2)
      expect(noted('step')).toHaveLength(1)
    })
  })
})

test('the example serves a page that a runner made, and shuts down by itself', async () => {
  const env = { REDIS_URL: (await ownRedis()).url, STEP_MS: '10' }
  const [web, runner] = await Promise.all([
    webProcess('examples/redis/server.ts', env),
    runnerProcess('examples/redis/jobs.ts', env),
  ])
  const answer = await fetch(`${web.url}/sales/may`, { headers: { Prefer: 'wait=30' } })
  expect(await answer.text()).toContain(`West: added up by runner ${runner.pid}`)
  for (const one of [web, runner]) one.signal('SIGTERM')
  expect(await Promise.all([web.exited, runner.exited])).toEqual([0, 0])
})
