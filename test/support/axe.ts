import { readFileSync } from 'node:fs'
import { Hono } from 'hono'
import { dashboard } from 'hono-worker/dashboard'
import { expect } from 'vitest'
import { newProfile } from './browser.js'
import { aborted } from './gate.js'
import { listen } from './server.js'
import { open } from './workers.js'

const AXE = readFileSync('node_modules/axe-core/axe.min.js', 'utf8')

const BOARD = `<!doctype html><html lang="en"><title>Board</title><script src="/htmx.js"></script>
<main><h1>Board</h1><div hx-get="/job/running" hx-trigger="load"></div><div hx-get="/job/failed" hx-trigger="load"></div></main>`

async function everyPage() {
  const workers = open({ cancellable: true, limits: { inputSize: 50 } })
  const job = workers.define('job', async (ending, job) => {
    job.progress({ done: 1, total: 3 })
    await job.step('a', () => job.write('A line\n'.repeat(100)), { label: 'Fetching' })
    const last = () =>
      ending === 'failed'
        ? Promise.reject(new Error('no', { cause: 'why' }))
        : ending === 'succeeded' || aborted(job.signal)
    return job.step('b', last, { label: 'Adding up' })
  })
  job.schedule('succeeded', { every: 3_600_000 })
  const ids = []
  for (const ending of ['running', 'failed', 'cancelled', 'succeeded']) ids.push((await job.start(ending)).id)
  ids.push((await job.start('delayed', { delay: 3_600_000 })).id)
  await Promise.allSettled([job.wait('failed'), job.wait('succeeded'), job.cancel('cancelled')])

  const app = new Hono()
    .get('/job/:ending', job.page({ input: (c) => c.req.param('ending') }))
    .get('/run/:id', job.page({ id: (c) => c.req.param('id') }))
    .get('/htmx.js', (c) =>
      c.body(readFileSync('node_modules/htmx.org/dist/htmx.min.js'), 200, {
        'Content-Type': 'text/javascript',
      }),
    )
    .get('/board', (c) => c.html(BOARD))
    .route('/admin', dashboard(workers, { authorize: () => true }))
  const paths = [
    ...['running', 'failed', 'cancelled', 'delayed', 'x'.repeat(60)].map((ending) => `/job/${ending}`),
    '/run/unknown',
    '/board',
    ...['overview', 'workers', 'runners', 'schedules', 'unknown'].map((view) => `/admin?view=${view}`),
    ...ids.map((id) => `/admin?view=worker&id=${id}`),
  ]
  return { url: (await listen(app)).url, paths }
}

/** What axe finds on each page of ours whose path `isChosen`. */
export async function violationsOn(colorScheme, width, isChosen = () => true) {
  const { url, paths } = await everyPage()
  const page = await (await newProfile({ colorScheme, viewport: { width, height: 800 } })).newPage()
  const found = []
  for (const path of paths.filter(isChosen)) {
    await page.goto(url + path)
    if (path === '/board') await page.locator('.hono-worker-button').nth(1).waitFor()
    await page.evaluate(AXE)
    const { violations, passes } = await page.evaluate('axe.run()')
    expect(passes.length).toBeGreaterThan(5)
    found.push(
      ...violations.flatMap(({ id, nodes }) =>
        nodes.map(({ html }) => `${path.slice(0, 24)} ${id} ${html.slice(0, 90)}`),
      ),
    )
  }
  return found
}
