// After a save under Vite, HonoX and `bun --hot`, the next visit shows the new code, and no old code runs.
import assert from 'node:assert/strict'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { follow } from '../../dist/src/client.js'
import { freePort } from '../free-port.js'
import { eventually, project } from './project.js'

const workersModule = (made) => `import { createWorkers } from 'hono-worker'
  export const workers = ${made}`

const CACHED = '(globalThis.workers ??= createWorkers())'

/** Each of these says which save it is from: a page, a job, a schedule, a listener and a run that never ends. */
const routes = (words) => `import { appendFileSync } from 'node:fs'
  import { Hono } from 'hono'
  import { metrics } from 'hono-worker/metrics'
  import { workers } from '../workers'
  import '../listeners'
  const note = (what) => appendFileSync('node_modules/ran.log', '${words} ' + what + '\\n')
  const job = workers.define('job', () => '${words}')
  const thread = workers.define('thread', new URL('../thread.js', import.meta.url))
  workers.define('tick', () => note('tick')).schedule(undefined, { every: 100 })
  workers.on('succeeded', () => note('listener'))
  metrics(workers)
  export default new Hono()
    .get('/words', (c) => c.text('${words}'))
    .get('/page', workers.wrap({ name: 'page', scope: 'public' }, (c) => c.text('${words}')))
    .get('/job', job.page(), (c) => c.text(c.var.result))
    .get('/thread', thread.page(), (c) => c.text(c.var.result))
    .get('/endless', workers.wrap({ name: 'endless', scope: 'public' }, async (c) => {
      while ('${words}' === 'one' && !c.var.job.signal.aborted) await new Promise((end) => setTimeout(end, 50, note('endless')))
      return c.text('${words}')
    }))`

/** It is never saved itself, but is evaluated again when what it imports is. */
const LISTENERS = `import { appendFileSync } from 'node:fs'
  import { workers } from './workers'
  import { words } from './imported'
  workers.on('started', () => appendFileSync('node_modules/ran.log', words + ' listener\\n'))`

const imported = (words) => ({ 'app/imported.ts': `export const words = '${words}'` })

const vite = (port) => ['vite', '--port', port, '--host', '127.0.0.1']

const SERVERS = {
  Vite: (port) => ({
    command: vite(port),
    files: {
      'vite.config.js': `import dev from '@hono/vite-dev-server'
        export default { plugins: [dev({ entry: 'app/routes/index.ts' })] }`,
    },
  }),
  HonoX: (port) => ({
    command: vite(port),
    files: {
      'vite.config.js': `import honox from 'honox/vite'; export default { plugins: [honox()] }`,
      'app/server.ts': `import { createApp } from 'honox/server'; export default createApp()`,
    },
  }),
  'bun --hot': (port) => ({
    command: ['bun', '--hot', 'index.ts'],
    files: {
      'index.ts': `import app from './app/routes/index'
        export default { hostname: '127.0.0.1', port: ${port}, fetch: app.fetch }`,
    },
  }),
}

/** Now and then Vite's file watcher misses a save, and then no code of ours can know of it. */
class MissedSave extends Error {}

async function checkServer(name, app) {
  for (let tries = 3; ; tries--) {
    try {
      return await checkSaves(name, app)
    } catch (error) {
      if (!(error instanceof MissedSave) || tries === 1) throw error
      console.log(`${error.message}, so ${name} is started again`)
    }
  }
}

async function checkSaves(name, app) {
  const port = await freePort()
  const { command, files } = SERVERS[name](port)
  const log = join(app.cwd, 'node_modules/ran.log')
  const visit = async (path) =>
    (await follow(`http://127.0.0.1:${port}${path}`, { signal: AbortSignal.timeout(24_000) })).text()

  /** Vite logs each save that it has seen. */
  async function write(changed) {
    const from = server.output.length
    app.write(changed)
    if (command[0] !== 'vite' || !changed['app/routes/index.ts']) return
    await eventually(() => assert.match(server.output.slice(from), /reload.*routes.index\.ts/)).catch(
      async () => {
        await server.stop()
        throw new MissedSave('Vite did not see a save')
      },
    )
  }

  async function save(words, changed) {
    await write(changed)
    await eventually(async () => assert.equal(await visit('/words'), words))
    assert.deepEqual([await visit('/page'), await visit('/job')], [words, words])
  }

  async function onlyRuns(words) {
    rmSync(log, { force: true })
    const lines = await eventually(() => {
      const all = readFileSync(log, 'utf8').split('\n').slice(0, -1)
      assert(all.filter((line) => line === `${words} tick`).length >= 5)
      return all
    })
    assert.deepEqual(new Set(lines), new Set([`${words} tick`, `${words} listener`]))
  }

  rmSync(join(app.cwd, '.data'), { recursive: true, force: true })
  app.write({
    ...files,
    ...imported('one'),
    'app/listeners.ts': LISTENERS,
    'app/workers.ts': workersModule('createWorkers()'),
    'app/routes/index.ts': routes('one'),
    'app/thread.js': `import { words } from './words.js'; export default () => words`,
    'app/words.js': `export const words = 'old'`,
  })
  const server = app.start(...command)
  await save('one', {})
  assert.equal(await visit('/thread'), 'old')

  app.write({ 'app/words.js': `export const words = 'new'` })
  assert.equal(await eventually(() => visit('/thread')), 'new')

  const waiting = visit('/endless').catch((error) => error)
  await eventually(() => assert.match(readFileSync(log, 'utf8'), /one endless/))
  // The waiting client's are the only requests, and the old code never ends by itself.
  await write({ ...imported('two'), 'app/routes/index.ts': routes('two') })
  assert.equal(await waiting, 'two')
  await save('two', {})
  await onlyRuns('two')

  await save('three', {
    ...imported('three'),
    'app/workers.ts': workersModule(CACHED),
    'app/routes/index.ts': routes('three'),
  })
  await onlyRuns('three')

  await save('four', {
    ...imported('four'),
    'app/workers.ts': workersModule(`${CACHED} `),
    'app/routes/index.ts': routes('four'),
  })
  await onlyRuns('four')
  await server.stop()
  console.log(`ok: saves under ${name}`)
}

export async function onDevServers(tarball, tools) {
  const app = project('dev-servers', tools)
  app.install(tarball, 'hono@4', 'prom-client', 'vite', '@hono/vite-dev-server')
  await checkServer('Vite', app)
  await checkServer('bun --hot', app)
  app.install('honox')
  await checkServer('HonoX', app)
}
