import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { findProgram } from './scripts/programs.js'

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url))

const EVERY_TEST = 'test/**/*.test.{ts,tsx}'

/** Other browsers, Redis's topologies, and tests of processes that are long by nature. */
const RELEASE_ONLY = 'test/**/*.release.test.{ts,tsx}'

/** These need browsers, child processes, threads or long waits, so `npm run test:quick` leaves them out. */
const SLOW = [
  'test/{browser,processes,types,docs,compatibility,generated}/**',
  '**/{browser,threads,runners,accidents,upgrade,clock,costs,chunks,large-*,follow-client,model,schedule}.test.ts',
]

/** Each of their many cases has a schema to make. */
const SLOW_ON_POSTGRES = ['test/generated/*.test.ts', 'test/store/{model,caps,turns}.test.ts']

/** For the same reason, a release runs again only the rules that ask most of a store. */
const RULES_ON_POSTGRES = [
  'test/{engine,http/differential}/*.test.ts',
  'test/jobs/{fair-queue,queue-meets-waits,wait-for-defined,send,large-values,versions,schedule}.test.ts',
]

/** The rules are tested once, on SQLite. On Redis and Postgres, `npm test` covers the store, and a release runs the rules again. */
function suites(mode) {
  if (mode === 'quick') return { sqlite: { include: [EVERY_TEST], exclude: [RELEASE_ONLY, ...SLOW] } }
  if (mode === 'release') {
    const rules = [
      'test/{engine,jobs,http,dashboard}/**/*.test.{ts,tsx}',
      'test/browser/{loading-page,live-page}.test.ts',
    ]
    return {
      sqlite: { include: [RELEASE_ONLY], exclude: [] },
      redis: { include: ['test/redis/*.release.test.ts', ...rules] },
      postgres: {
        include: ['test/postgres/*.release.test.ts', ...SLOW_ON_POSTGRES, ...RULES_ON_POSTGRES],
        testTimeout: 180_000,
      },
    }
  }
  return {
    sqlite: { include: [EVERY_TEST], exclude: [RELEASE_ONLY] },
    redis: { include: ['test/{redis,store,generated}/*.test.ts'], exclude: [RELEASE_ONLY] },
    postgres: { include: ['test/{postgres,store}/*.test.ts'], exclude: [RELEASE_ONLY, ...SLOW_ON_POSTGRES] },
  }
}

/** In the project "redis", storage() gives Redis, and in "postgres" it gives Postgres. */
function projects(mode) {
  const { sqlite, ...servers } = suites(mode)
  const onSqlite = { ...sqlite, name: 'sqlite', exclude: [...sqlite.exclude, 'test/{redis,postgres}/**'] }
  const onServers = Object.entries(servers)
    .filter(([name]) => findProgram(name))
    .map(([name, suite]) => ({ ...suite, name, globalSetup: `test/support/${name}-setup.ts` }))
  return [onSqlite, ...onServers]
}

export default defineConfig(({ mode }) => ({
  // Tests load the source. The child processes that they start load the build.
  resolve: {
    alias: [
      { find: /^hono-worker$/, replacement: source('index.ts') },
      { find: /^hono-worker\/(.+)$/, replacement: source('$1') },
    ],
  },
  oxc: { jsx: { runtime: 'automatic', importSource: 'hono/jsx' } },
  test: {
    globalSetup: 'test/support/missing-programs.ts',
    // Most tests wait for much of their time. Loading the source anew for each file would double the rest.
    maxWorkers: 3,
    isolate: false,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 20 } },
    projects: projects(mode).map((test) => ({ extends: true, test })),
  },
}))
