import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url))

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
    projects: [{ extends: true, test: { name: 'sqlite', include: ['test/**/*.test.{js,jsx}'] } }],
  },
})
