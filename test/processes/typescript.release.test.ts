import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { fixture, node } from '../support/processes.js'
import { tempFolder } from '../support/workers.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const MAIN = fixture('typescript/main.ts')
const PRINTED = '5050 from a thread\n'.repeat(2)

async function run(args, options) {
  const child = node(args, { cwd: ROOT, ...options })
  return [await child.exited, child.output]
}

/** The fixture in a project of its own, which has hono-worker and no tsx. */
function project() {
  const folder = tempFolder()
  cpSync(fixture('typescript'), folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }')
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(ROOT, join(folder, 'node_modules/hono-worker'), 'junction')
  symlinkSync(join(ROOT, 'node_modules/@types'), join(folder, 'node_modules/@types'), 'junction')
  return folder
}

test.each([
  ['tsx', [createRequire(import.meta.url).resolve('tsx/cli'), MAIN]],
  ['node --import tsx', ['--import', 'tsx', MAIN]],
  ['NODE_OPTIONS', [MAIN], { NODE_OPTIONS: '--import tsx' }],
])('a TypeScript thread job runs under %s', async (_, args, env) => {
  expect(await run(args, { env })).toEqual([0, PRINTED])
})

test('it type-checks, and runs compiled', async () => {
  const cwd = project()
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc')
  const flags = '--strict --skipLibCheck --module nodenext --types node --outDir out main.ts'.split(' ')
  expect(await run([tsc, ...flags], { cwd })).toEqual([0, ''])
  expect(await run(['out/main.js'], { cwd })).toEqual([0, PRINTED])
})

test('without tsx, Node runs it or define() says why not', async () => {
  const cwd = project()
  writeFileSync(
    join(cwd, 'plain.js'),
    `import { createWorkers } from 'hono-worker'
    const sum = createWorkers({ database: ':memory:' }).define('sum', new URL('sum.ts', import.meta.url))
    console.log('defined', await sum.wait({ upTo: 100 }))`,
  )
  const [code, output] = await run(['plain.js'], { cwd, env: { NODE_PATH: '' } })
  const expected = process.features.typescript ? [0, 'defined 5050'] : [1, 'Compile it, install tsx']
  expect([code, output]).toEqual([expected[0], expect.stringContaining(expected[1])])
})
