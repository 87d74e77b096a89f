// The `connection` option, against each way in which Redis is run.
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { redis } from 'hono-worker/redis'
import { Cluster, Redis } from 'ioredis'
import { expect, onTestFinished, test } from 'vitest'
import { freePort } from '../../scripts/free-port.js'
import { findProgram } from '../../scripts/programs.js'
import { DAY } from '../engine/harness.js'
import { gate } from '../support/gate.js'
import { inspector, ownRedis } from '../support/redis.js'
import { open, recordingLogger, tempFolder } from '../support/workers.js'

const host = '127.0.0.1'
const REPLICATING = { 'repl-diskless-sync-delay': 0 }

/** Runs a job with a step and a delay, and a schedule, in one process for another. Neither may log a thing. */
async function worksThrough(connection) {
  const logger = recordingLogger()
  const [web, runner] = [false, true].map((run) => open({ engine: redis({ connection }), logger, run }))
  const double = (n, job) => job.step('double', () => n * 2)
  runner.define('double', double).schedule(1, { every: DAY })
  const job = web.define('double', double)
  await job.start(21, { delay: 50 })
  expect(await job.wait(21)).toBe(42)
  await expect.poll(() => job.get(1)).toMatchObject({ result: 2 })
  await Promise.all([web.close(), runner.close()])
  expect(logger.lines).toEqual([])
}

/** The primary changes while a job waits between two steps. The job must carry on as the same attempt. */
async function survives(connection, primary, failOver) {
  const hold = gate()
  const work = async (n, job) => [await job.step('first', () => n), await hold.pass(), job.attempt]
  open({ engine: redis({ connection }) }).define('job', work)
  const job = open({ engine: redis({ connection }), run: false }).define('job', work)
  const result = job.wait(1)
  await hold.reached
  const client = inspector(primary.url)
  await client.publish('any', 'write')
  expect(await client.wait(1, 0)).toBe(1)
  await failOver()
  hold.open('later')
  expect([await result, hold.arrivals]).toEqual([[1, 'later', 1], 1])
  await expect.poll(() => job.wait(2)).toEqual([2, 'later', 1])
}

const replicates = (server) =>
  expect.poll(() => inspector(server.url).info('replication')).toContain('master_link_status:up')

/** Resolves once both processes listen to their own channels on this server, where their deaths would show. */
const listenedTo = (server) =>
  expect.poll(() => inspector(server.url).pubsub('CHANNELS', '*:runner:*')).toHaveLength(2)

test('ioredis options', async () => {
  const { port, url } = await ownRedis()
  await worksThrough({
    host,
    port,
    db: 2,
    enableAutoPipelining: true,
    stringNumbers: true,
    replyMapping: 'resp3',
  })
  expect((await inspector(url).info('keyspace')).match(/^db\d+/gm)).toEqual(['db2'])
})

test("the app's own client, which is left open", async () => {
  const { port } = await ownRedis({ requirepass: 'word' })
  const client = new Redis({ host, port, password: 'word' })
  onTestFinished(() => client.disconnect())
  await worksThrough(client)
  expect(await client.exists('{hono-worker}:jobs')).toBe(1)
})

test.each([
  ['renamed away', { 'rename-command': ['INFO', ''] }],
  ['forbidden', { user: ['default', 'on', 'nopass', '~*', '&*', '+@all', '-info'] }],
])('a server whose INFO is %s', async (_, settings) => {
  const { port } = await ownRedis(settings)
  await worksThrough({ host, port })
})

test.skipIf(!findProgram('openssl'))('TLS with a client certificate', async () => {
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => join(tempFolder(), file))
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test'
  const rest = ['-addext', `subjectAltName=IP:${host}`, '-keyout', key, '-out', cert]
  execFileSync(findProgram('openssl'), [...request.split(' '), ...rest], { stdio: 'pipe' })
  const files = { 'tls-cert-file': cert, 'tls-key-file': key, 'tls-ca-cert-file': cert }
  const { port } = await ownRedis((free) => ({
    port: 0,
    'tls-port': free,
    'tls-auth-clients': 'yes',
    ...files,
  }))
  const ca = readFileSync(cert)
  await worksThrough({ host, port, tls: { ca, cert: ca, key: readFileSync(key) } })
  const anonymous = open({ engine: redis({ connection: { host, port, tls: { ca } } }) })
  await expect(anonymous.list()).rejects.toMatchObject({ status: 503 })
})

test('Sentinel, with a failover in mid-job', async () => {
  const primary = await ownRedis(REPLICATING)
  const replica = await ownRedis({ replicaof: [host, primary.port] })
  await replicates(replica)
  const watch = [
    `monitor main ${host} ${primary.port} 1`,
    'down-after-milliseconds main 1000',
    'failover-timeout main 3000',
  ]
  const sentinel = await ownRedis({}, { sentinel: watch.map((line) => `sentinel ${line}`) })
  await expect.poll(() => inspector(sentinel.url).call('SENTINEL', 'REPLICAS', 'main')).toHaveLength(1)
  const connection = { sentinels: [{ host, port: sentinel.port }], name: 'main' }
  await worksThrough(connection)
  await survives(connection, primary, () => primary.kill())
  await listenedTo(replica)
})

test('a cluster of three primaries, with a failover in mid-job', async () => {
  const nodes = []
  for (let n = 0; n < 4; n++) {
    const bus = await freePort()
    const server = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': bus, ...REPLICATING })
    nodes.push({ ...server, bus, client: inspector(server.url) })
  }
  const [entry, other, primary, replica] = nodes
  // The engine's slot is on a node that the app's client is not told of.
  const slot = await entry.client.cluster('KEYSLOT', '{hono-worker}')
  const owner = (one) => (one === slot ? primary : one % 2 ? entry : other)
  for (const [n, node] of [entry, other, primary].entries()) {
    await node.client.cluster('SET-CONFIG-EPOCH', n + 1)
    await node.client.cluster('ADDSLOTS', ...[...Array(16384).keys()].filter((one) => owner(one) === node))
  }
  for (const [n, { client }] of nodes.entries()) {
    for (const { port, bus } of nodes.slice(n + 1)) await client.cluster('MEET', host, port, bus)
  }
  await expect
    .poll(async () => replica.client.cluster('REPLICATE', await primary.client.cluster('MYID')))
    .toBe('OK')
  for (const { client } of nodes)
    await expect.poll(() => client.cluster('INFO')).toContain('cluster_state:ok')
  await replicates(replica)

  const cluster = new Cluster([{ host, port: entry.port }], { enableOfflineQueue: false }).on(
    'error',
    () => {},
  )
  onTestFinished(() => cluster.disconnect())
  await worksThrough(cluster)
  await survives(cluster, primary, async () => {
    await replica.client.cluster('FAILOVER', 'TAKEOVER')
    await expect.poll(() => primary.client.info('replication')).toContain('role:slave')
  })
  await listenedTo(replica)
  expect(await cluster.exists('{hono-worker}:jobs')).toBe(1)
})
