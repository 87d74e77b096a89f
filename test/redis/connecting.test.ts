import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { redis } from 'hono-worker/redis'
import { describe, expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { gate } from '../support/gate.js'
import { inspector, ownRedis, redisPlace } from '../support/redis.js'
import { open, recordingLogger, tempFolder } from '../support/workers.js'
import { inRepository, printedBy } from './processes.js'

const SECRET = 's3cr:t/@%word'
const withUser = (server, password, user = '') =>
  server.url.replace('//', `//${user}:${encodeURIComponent(password)}@`)
const everything = (value) => inspect(value, { depth: Infinity, showHidden: true })

const ONE_JOB = `
  import { createWorkers } from 'hono-worker'
  import { redis } from 'hono-worker/redis'
  const logger = { info() {}, warn() {}, error() {} }
  const workers = createWorkers({ engine: redis({ url: process.env.REDIS_URL }), logger })
  console.log(await workers.define('double', (n) => n * 2).wait(21).catch((error) => error.cause.message))
`

describe('redis()', () => {
  test.each([
    [{}, '"url" must be redis://'],
    [{ url: 'http://:s3cr@127.0.0.1:1' }, '"url" must be'],
    [{ url: 'redis://:s3cr/t@127.0.0.1:1' }, 'Percent-encode'],
    [{ url: 'redis://:s3cr%@127.0.0.1:1' }, 'Percent-encode'],
    [{ url: 'redis://127.0.0.1:1?password=s3cr' }, '"url" must be'],
    [{ url: new URL('redis://:s3cr@127.0.0.1:1') }, '"url" must be'],
    ['redis://:s3cr@127.0.0.1:1', 'as in redis({ url })'],
    [{ uri: 'redis://:s3cr@127.0.0.1:1' }, 'Did you mean "url"?'],
    [{ url: 'redis://:s3cr@127.0.0.1:1?family=5' }, '"url" must be'],
    [{ url: 'redis://:s3cr@127.0.0.1:1', connection: {} }, 'not both'],
    [{ connection: 'redis://:s3cr@127.0.0.1:1' }, 'A URL goes in "url"'],
    [{ connection: { url: 'redis://:s3cr@127.0.0.1:1' } }, 'A URL goes in "url"'],
    [{ connection: null }, '"connection" must be'],
    [{ connection: new Map([['password', 's3cr']]) }, '"connection" must be'],
    [{ connection: { password: 's3cr', keyPrefix: 'app:' } }, 'Use "prefix"'],
    [{ url: 'redis://:s3cr@127.0.0.1:1', prefix: 'a}b' }, '"prefix" must be'],
  ])('refuses bad options, and quotes no password: %#', async (options, message) => {
    const error = await (async () => redis(options))().catch((thrown) => thrown)
    expect(error).toBeInstanceOf(TypeError)
    expect(error.message).toContain(message)
    expect(everything(error)).not.toContain('s3cr')
  })

  test('says what to install when its peers are missing', async () => {
    const project = tempFolder()
    const modules = join(project, 'node_modules')
    mkdirSync(modules)
    for (const part of ['dist', 'package.json']) {
      cpSync(inRepository(part), join(modules, 'hono-worker', part), { recursive: true })
    }
    symlinkSync(inRepository('node_modules/hono'), join(modules, 'hono'), 'junction')
    const source = `import { redis } from 'hono-worker/redis'
      try { redis({ url: 'redis://127.0.0.1:1' }) } catch (error) { console.log(error.message) }`
    const printed = await printedBy(source, { cwd: project, env: { NODE_PATH: '' } })
    expect(printed).toContain('npm install bullmq@6 ioredis')
  })

  test('never loads better-sqlite3, and lets a script end by itself', async () => {
    const source = `${ONE_JOB}
      const loaded = Object.keys((await import('node:module')).createRequire(import.meta.url).cache)
      console.log(['bullmq', 'better-sqlite3'].filter((name) => loaded.some((path) => path.includes(name))))`
    const { url } = await ownRedis()
    expect(await printedBy(source, { env: { REDIS_URL: url } })).toBe("42\n[ 'bullmq' ]")
  })

  test('takes two connections, however many jobs and schedules there are', async () => {
    const { url } = await ownRedis()
    const workers = open({ engine: redis({ url }) })
    const jobs = Array.from({ length: 30 }, (_, n) => workers.define(`job ${n}`, () => n))
    for (const job of jobs) job.schedule(undefined, { every: 60_000 })
    await Promise.all(jobs.map((job) => job.wait()))
    const client = inspector(url)
    const others = async () => (await client.client('LIST')).trim().split('\n').length - 1
    expect(await others()).toBe(2)
    await workers.close()
    await expect.poll(others).toBe(0)
  })

  test('keeps apps with different prefixes apart', async () => {
    const { url, prefix } = redisPlace()
    const apps = [prefix, `${prefix}:worker`].map((one) => open({ engine: redis({ url, prefix: one }) }))
    const jobs = apps.map((app, n) => app.define('same', () => n))
    expect(await Promise.all(jobs.map((job) => job.wait()))).toEqual([0, 1])
    expect(await apps[1].get((await jobs[0].get()).id)).toBeUndefined()
    await jobs[0].reset()
    expect((await apps[1].list()).items).toHaveLength(1)
  })

  test.each(['?family=0', '/0?family=4'])('takes %s in a URL', async (rest) => {
    const { port } = await ownRedis()
    const workers = open({ engine: redis({ url: `redis://localhost:${port}${rest}` }) })
    expect(await workers.define('job', () => 1).wait()).toBe(1)
  })

  test('uses the database that the URL names, or none', async () => {
    const { url } = await ownRedis({ databases: 4 })
    const on = (database) => open({ engine: redis({ url: `${url}/${database}` }) }).define('job', () => 1)
    await on(3).wait()
    await expect(on(9).wait()).rejects.toMatchObject({
      cause: { message: expect.stringContaining('DB index') },
    })
    expect((await inspector(url).info('keyspace')).match(/^db\d+/gm)).toEqual(['db3'])
  })

  test.each([
    ['allkeys-lru', 1],
    ['noeviction', 0],
  ])('with the eviction policy %s warns %i times', async (policy, times) => {
    const { url } = await ownRedis({ 'maxmemory-policy': policy })
    const logger = recordingLogger()
    await open({ engine: redis({ url }), logger })
      .define('job', () => 1)
      .wait()
    expect(logger.lines).toMatchObject(Array(times).fill({ level: 'warn', policy }))
  })
})

describe('a password', () => {
  test('works, with or without a user who is held to the prefix', async () => {
    const server = await ownRedis({ requirepass: SECRET })
    const rules = ['on', '>other', '~{app}:*', '&{app}:*', '+@all', '-@dangerous', '+info']
    await inspector(withUser(server, SECRET)).acl('SETUSER', 'app', ...rules)
    const logger = recordingLogger()
    for (const [n, url] of [withUser(server, SECRET), withUser(server, 'other', 'app')].entries()) {
      const workers = open({ engine: redis({ url, prefix: 'app' }), logger })
      expect(await workers.define('echo', (input) => input).wait(n)).toBe(n)
      await workers.close()
    }
    expect(logger.lines).toEqual([])
  })

  test('that is wrong is reported, and reaches neither log nor error', async () => {
    const server = await ownRedis({ requirepass: 'another' })
    const logger = recordingLogger()
    const engine = redis({ url: withUser(server, SECRET) })
    const error = await open({ engine, logger })
      .list()
      .catch((thrown) => thrown)
    const seen = everything([engine, error, logger.lines])
    expect(logger.lines[0].err.message).toContain('WRONGPASS')
    expect(seen).not.toContain('s3cr')
  })
})

test('a user who may not publish or subscribe is warned, and re-reads cover for the messages', async () => {
  const server = await ownRedis()
  await inspector(server.url).acl('SETUSER', 'deaf', 'on', '>word', '~*', 'resetchannels', '+@all')
  const engine = redis({ url: withUser(server, 'word', 'deaf') })
  const logger = recordingLogger()
  const hold = gate()
  const runner = open({ engine })
  runner.define('job', hold.pass)
  await runner.list()
  const result = open({ engine, logger, run: false }).define('job', hold.pass).wait()
  await hold.reached
  hold.open('heard')
  expect(await result).toBe('heard')
  expect(logger.lines).toMatchObject([{ level: 'warn', channel: '{hono-worker}:news' }])
})

test.skipIf(!findProgram('openssl'))('rediss:// works, and checks the certificate', async () => {
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => join(tempFolder(), file))
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test'
  const rest = ['-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', cert]
  execFileSync(findProgram('openssl'), [...request.split(' '), ...rest], { stdio: 'pipe' })
  const server = await ownRedis((port) => ({
    port: 0,
    'tls-port': port,
    'tls-cert-file': cert,
    'tls-key-file': key,
    'tls-auth-clients': 'no',
    requirepass: SECRET,
  }))
  const REDIS_URL = withUser(server, SECRET).replace('redis:', 'rediss:')
  expect(await printedBy(ONE_JOB, { env: { REDIS_URL, NODE_EXTRA_CA_CERTS: cert } })).toBe('42')
  expect(await printedBy(ONE_JOB, { env: { REDIS_URL } })).toMatch(/self.signed certificate/)
})

test.each([
  ['client', (options) => [inspector(options), (client) => client.options]],
  ['options', (options) => [options, (same) => same]],
])('a password that the app changes on its own %s is used at the next connection', async (_, make) => {
  const { url, port } = await ownRedis()
  const admin = inspector(url)
  await admin.acl('SETUSER', 'app', 'on', '>first', '~*', '&*', '+@all')
  const [connection, optionsOf] = make({ host: '127.0.0.1', port, username: 'app', password: 'first' })
  const job = open({ engine: redis({ connection }) }).define('job', (n) => n)
  await job.wait(1)
  await admin.acl('SETUSER', 'app', '>second', '<first')
  optionsOf(connection).password = 'second'
  await admin.client('KILL', 'USER', 'app')
  await expect.poll(() => job.wait(2)).toBe(2)
})
