import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { expect, test } from 'vitest'

/** From the top down. A file belongs to the longest prefix that it has. */
const LAYERS = [
  'src/',
  'src/dashboard/',
  'src/http/',
  'src/core/',
  'src/runner/',
  'src/jobs/',
  'src/engine/',
  'src/support/',
  'views/',
]

const depthOf = (file) => Math.max(...LAYERS.map((layer, depth) => (file.startsWith(layer) ? depth : -1)))

const imports = ['src', 'views']
  .flatMap((root) =>
    readdirSync(root, { recursive: true }).map((name) => `${root}/${name.replaceAll('\\', '/')}`),
  )
  .filter((file) => file.endsWith('.ts') && !file.endsWith('.generated.ts'))
  .flatMap((file) =>
    [...readFileSync(file, 'utf8').matchAll(/^(?:import|export|\}).* from '(.*)'$/gm)].map(([, name]) => ({
      file,
      name: name.startsWith('.') ? posix.join(posix.dirname(file), name).replace(/\.js$/, '.ts') : name,
    })),
  )

const own = imports.filter(({ name }) => depthOf(name) >= 0)

test('imports point down', () => {
  expect(own.length).toBeGreaterThan(100)
  expect(own.filter(({ file, name }) => depthOf(name) < depthOf(file))).toEqual([])
})

test('views take plain values: they import nothing from src/, and only the HTTP layers import them', () => {
  const crossing = own.filter(({ file, name }) => file.startsWith('views/') !== name.startsWith('views/'))
  expect(crossing.filter(({ file }) => !/^src\/(http\/|dashboard\/|index\.ts)/.test(file))).toEqual([])
})

test('no file imports itself by way of others', () => {
  let left = own
  for (let size = Infinity; left.length < size; ) {
    size = left.length
    const importers = new Set(left.map(({ file }) => file))
    left = left.filter(({ name }) => importers.has(name))
  }
  expect(left).toEqual([])
})

test.each([
  [/^drizzle-orm/, /^src\/engine\/(sqlite|postgres)\//],
  [/^(pg$|src\/engine\/postgres\/)/, /^src\/(engine\/postgres\/|postgres\.ts|cli\.ts)/],
  [/^(better-sqlite3|src\/engine\/sqlite\/)/, /^src\/(engine\/sqlite\/|workers\.ts)/],
  [/^(bullmq|ioredis|src\/engine\/redis\/)/, /^src\/(engine\/redis\/|redis\.ts)/],
  [/^hono/, /^(?!src\/(core|runner|jobs|engine)\/)/],
])('%s is known only to %s', (what, where) => {
  expect(imports.filter(({ file, name }) => what.test(name) && !where.test(file))).toEqual([])
})
