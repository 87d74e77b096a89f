// Options, migrations, rights, TLS and connections.
import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { postgres } from 'hono-worker/postgres'
import { expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { appPool, ownPostgres, postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'
import { recordingLogger, tempFolder } from '../support/workers.js'
import { openOn, script, warningsOf } from './support.js'

const SECRET = 'hunter2'

const cli = (...args) => spawnSync(process.execPath, ['dist/src/cli.js', ...args], { encoding: 'utf8' })

/** An empty database on the project's server. Its name is free for a role too. */
async function newDatabase(settings = '') {
  const { url, schema: name } = postgresPlace()
  await queryAt(url, `create database ${name} ${settings}`)
  return { name, url: url.replace(/postgres$/, name) }
}

test.each([
  [`postgres://app:${SECRET}@localhost`, 'options must be an object'],
  [{}, 'give "url" or "pool"'],
  [{ url: 'postgres://localhost', pool: {} }, 'not both'],
  [{ url: `mysql://app:${SECRET}@localhost` }, 'option "url" must be'],
  [{ url: '' }, 'option "url" must be'],
  [{ url: 'postgres://localhost', directUrl: SECRET }, 'option "directUrl" must be'],
  [{ pool: { password: SECRET } }, 'a Pool of the package pg'],
  [{ url: 'postgres://localhost', schema: 'a"; drop' }, 'option "schema" must be'],
  [{ url: 'postgres://localhost', migrations: false }, 'Did you mean "migrate"'],
])('postgres(%j) is refused, and no password is quoted', (options, message) => {
  expect(() => postgres(options)).toThrow(message)
  expect(() => postgres(options)).not.toThrow(SECRET)
})

test('eight processes start on an empty database, touch nothing outside the schema, and exit unasked', async () => {
  const { url } = await newDatabase()
  const outside = () =>
    queryAt(
      url,
      `select oid from (select oid, relnamespace as space from pg_class union all select oid, pronamespace from pg_proc
        union all select oid, typnamespace from pg_type union all select oid, extnamespace from pg_extension) objects
      where space::regnamespace::text not in ('hono_worker', 'pg_toast') order by 1`,
    )
  const before = await outside()
  const code = "console.log(await workers.define('job', () => process.pid).wait(1))"
  const processes = Array.from({ length: 8 }, () => script({ url }, code))
  expect(await Promise.all(processes.map(({ exited }) => exited))).toEqual(Array(8).fill(0))
  expect([...new Set(processes.map(({ output }) => output))]).toEqual([expect.stringMatching(/^\d+\n$/)])
  expect(await outside()).toEqual(before)
})

test('a role with no right to create is told what to do, and then works with what "hono-worker sql" prints', async () => {
  const { name, url } = await newDatabase()
  await queryAt(url, `create role ${name} login`)
  const place = { url: url.replace('app@', `${name}@`), schema: 'Shop-jobs' }
  const logger = recordingLogger()
  const job = openOn({ ...place, migrate: false }, { logger }).define('job', (n, job) =>
    job.step('a', () => n),
  )
  await expect(job.start(1)).rejects.toThrow(/migrate is false.*hono-worker sql --schema Shop-jobs/)
  await expect(openOn(place).list()).rejects.toThrow(/hono-worker sql.*permission denied/)
  expect(warningsOf(logger)).toContain('Postgres is not set up for hono-worker')

  const { stdout } = cli('sql', '--schema', place.schema)
  for (let times = 0; times < 2; times++) await queryAt(url, stdout)
  await expect.poll(() => job.get(1).catch((error) => error.message)).toMatch('may not read it')
  const [grants] = /^grant .*?(?=```)/ms.exec(readFileSync('docs/postgres.md', 'utf8'))
  await queryAt(url, grants.replaceAll('hono_worker', '"Shop-jobs"').replaceAll('shop_app', name))
  await expect.poll(() => job.wait(1).catch(() => {})).toBe(1)
  expect([
    await openOn(place)
      .define('job', () => {})
      .wait(1),
    await job.reset(1),
  ]).toEqual([1, true])
})

test.each([['--schema', 'a b'], ['jobs.js'], ['--timeout', '1']])(
  '"hono-worker sql %s" is refused',
  (...args) => {
    expect(cli('sql', ...args)).toMatchObject({ status: 2, stdout: '' })
  },
)

test('a schema from a newer version is refused, and so is a database that cannot hold all text', async () => {
  const place = postgresPlace()
  await openOn(place).list()
  await queryAt(place.url, `insert into ${place.schema}.hono_worker_migrations values (999)`)
  await expect(openOn(place).list()).rejects.toThrow('Upgrade hono-worker')
  const { url } = await newDatabase("encoding 'LATIN1' template template0")
  await expect(openOn({ url }).list()).rejects.toThrow('has to be UTF8')
})

test('it works where transactions are serializable by default', async () => {
  const { name, url } = await newDatabase()
  await queryAt(url, `alter database ${name} set default_transaction_isolation = serializable`)
  const logger = recordingLogger()
  const jobs = [1, 2].map(() => openOn({ url }, { logger }).define('job', (text) => text, { maxRunning: 4 }))
  const inputs = Array.from({ length: 30 }, (_, n) => `'\\ $1 $& ${n}`)
  inputs.push('\\'.repeat(300_000))
  const results = await Promise.all(jobs.map((job) => Promise.all(inputs.map((text) => job.wait(text)))))
  expect([results, warningsOf(logger)]).toEqual([[inputs, inputs], []])
})

test.skipIf(!findProgram('openssl'))('TLS and a password work, and the certificate is checked', async () => {
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => join(tempFolder(), file))
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=localhost'
  const rest = ['-addext', 'subjectAltName=IP:127.0.0.1,DNS:localhost', '-keyout', key, '-out', cert]
  execFileSync(findProgram('openssl'), [...request.split(' '), ...rest], { stdio: 'pipe' })
  const hba = 'host all app 127.0.0.1/32 trust\nhostssl all shop 127.0.0.1/32 scram-sha-256\n'
  const server = await ownPostgres(
    { ssl: 'on', ssl_key_file: '../key', ssl_cert_file: '../cert', hba_file: 'hba' },
    { key: readFileSync(key), cert: readFileSync(cert), hba },
  )
  await server.sql(`create role shop login password '${SECRET}'; grant create on database postgres to shop`)
  const url = (password, query) =>
    `${server.url.replace('app@', `shop:${password}@`)}?sslmode=verify-full${query}`
  const trusting = `&sslrootcert=${cert}`
  expect(
    await openOn({ url: url(SECRET, trusting) })
      .define('job', (n) => n)
      .wait(1),
  ).toBe(1)

  const settings = { host: '127.0.0.1', port: server.port, user: 'shop', database: 'postgres' }
  const pool = appPool(undefined, {
    ...settings,
    password: async () => SECRET,
    ssl: { ca: readFileSync(cert) },
  })
  expect(
    await openOn({ pool })
      .define('other', (n) => n)
      .wait(2),
  ).toBe(2)

  for (const [wrong, message] of [
    [url(SECRET, ''), /self.signed certificate/],
    [url(`not-${SECRET}`, trusting), /password authentication failed/],
  ]) {
    const logger = recordingLogger()
    const error = await openOn({ url: wrong }, { logger })
      .list()
      .catch((error) => error)
    expect(error).toMatchObject({ status: 503, cause: { message: expect.stringMatching(message) } })
    expect(inspect([error, logger.lines], { depth: 9 })).not.toContain(SECRET)
  }
})

test('a process opens five connections at most, and close() ends them', async () => {
  const { name, url } = await newDatabase()
  const connections = async () =>
    (
      await queryAt(
        postgresPlace().url,
        `select from pg_stat_activity where datname = $1 and usename = 'app'`,
        [name],
      )
    ).length
  const workers = openOn({ url })
  const jobs = [...'abcdefgh'].map((name) => workers.define(name, (n, job) => job.step('a', () => n)))
  await Promise.all(jobs.flatMap((job) => [1, 2, 3, 4, 5].map((n) => job.wait(n))))
  expect(await connections()).toBe(5)
  await workers.close()
  await expect.poll(connections).toBe(0)
})

test("the app's pool is left open and as it was, whatever its type parsers", async () => {
  const { url, schema } = postgresPlace()
  const pool = appPool(url, {
    max: 1,
    types: { getTypeParser: (oid) => (text) => (oid === 25 ? text : { text }) },
  })
  const state = async () => {
    const client = await pool.connect()
    const { rows } =
      await client.query(`select name || setting as setting from pg_settings where name not like 'plpgsql%'
      union all select pg_listening_channels() union all select name from pg_prepared_statements`)
    client.release()
    const listeners = [pool, client].map((one) =>
      one.eventNames().map((name) => [name, one.listenerCount(name)]),
    )
    return { rows, listeners, options: { ...pool.options }, pid: client.processID }
  }
  const before = await state()
  const workers = openOn({ pool, schema })
  expect(await workers.define('job', (n) => n).wait(1)).toBe(1)
  await workers.close()
  expect(await state()).toEqual(before)
})
