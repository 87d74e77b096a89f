import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { findProgram } from './scripts/programs.js'

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url))

const sqlite = { name: 'sqlite', include: ['test/**/*.test.{js,jsx}'], exclude: ['test/redis/**'] }

// The same test code again, with storage() giving Redis.
const redis = {
  name: 'redis',
  include: [
    'test/{redis,engine,jobs,http,dashboard}/**/*.test.{js,jsx}',
    'test/browser/loading-page.test.js',
  ],
  globalSetup: 'test/support/redis-setup.js',
}

export default defineConfig({
  // Tests load the source. The child processes that they start load the build.
  resolve: {
    alias: [
      { find: /^hono-worker$/, replacement: source('index.ts') },
      { find: /^hono-worker\/(.+)$/, replacement: source('$1') },
    ],
  },
  oxc: { jsx: { runtime: 'automatic', importSource: 'hono/jsx' } },
  test: {
    globalSetup: 'test/support/missing-programs.js',
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 20 } },
    projects: (findProgram('redis') ? [sqlite, redis] : [sqlite]).map((test) => ({ extends: true, test })),
  },
})
