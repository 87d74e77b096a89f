// Node 20 and 24, the lowest and the newest Hono and TypeScript, bundles, and the ways to install.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { manifest, project, readme, root, runExample, scratch } from './project.js'

const [, lowestHono] = /^\^([\d.]+)/.exec(manifest.peerDependencies.hono)
const asInOurTests = (...names) => names.map((name) => `${name}@${manifest.devDependencies[name]}`)

/** Some of our tests, against whichever Hono, Node and better-sqlite3 the project has. */
function runSuites({ cwd, install, run }, packages, ...suites) {
  for (const path of ['src', 'views', 'test', 'scripts', 'docs', 'vitest.config.ts']) {
    cpSync(join(root, path), join(cwd, path), { recursive: true })
  }
  install(
    ...asInOurTests(
      'vitest',
      '@types/node',
      'bullmq',
      'ioredis',
      'pg',
      'fast-check',
      'esbuild',
      '@opentelemetry/api',
    ),
    ...packages,
  )
  run('npx', 'vitest', 'run', '--project', 'sqlite', ...suites)
}

/** A thread job that is left as TypeScript. */
export function runThreadJob({ cwd, output }, ...command) {
  cpSync(join(root, 'test/fixtures/typescript'), cwd, { recursive: true })
  assert.equal(output(...command, 'main.ts'), '5050 from a thread\n'.repeat(2))
  console.log(`ok: a thread job, with ${command.join(' ')}`)
}

async function runBundles(app) {
  for (const format of ['esm', 'cjs']) {
    const outfile = join(app.cwd, format === 'esm' ? 'bundle.mjs' : 'bundle.cjs')
    await runExample(`an esbuild bundle, as ${format}`, app, () => {
      const entryPoints = [join(app.cwd, 'app.mjs')]
      buildSync({
        entryPoints,
        outfile,
        format,
        bundle: true,
        platform: 'node',
        external: ['better-sqlite3'],
      })
      // The bundle has to stand without the package's own files.
      rmSync(join(app.cwd, 'node_modules/hono-worker'), { recursive: true })
      return ['node', outfile]
    })
    app.install()
  }
}

export async function onThisNode() {
  const app = project('hono-4')
  app.run('git', 'clone', '--quiet', root, join(scratch, 'hono-worker'))
  const [command] = /^npm install .*/m.exec(readme)
  app.run('sh', '-c', command)
  await runExample(`the README's first command, on Node ${process.versions.node}`, app)
  app.run('npx', 'hono-worker', '--help')
  await runBundles(app)

  app.install(`hono@${lowestHono}`)
  await runExample(`Hono ${lowestHono}`, app)
  runSuites(app, asInOurTests('typescript'), 'test/http', 'test/types/types')
  runSuites(app, ['typescript@~5.9', ...asInOurTests('hono', '@hono/zod-openapi', 'zod')], 'test/types')
}

export async function onNode24(tarball, tools) {
  const app = project('hono-5', tools)
  app.run('node', '-e', "require('node:assert').match(process.version, /^v24\\./)")
  app.install(tarball, 'hono@5', '@hono/node-server')
  await runExample('the tarball, on Node 24 with Hono 5', app)
  runThreadJob(app, 'node')
  app.install('tsx')
  runThreadJob(app, 'npx', 'tsx')
  runSuites(app, asInOurTests('typescript'), 'test/http', 'test/types/types')
}

/** Version 12 of the driver, which Node 20 needs, is of no use until its install script has run. */
export function withPnpm(tarball, tools) {
  const app = project('pnpm', tools)
  app.run('pnpm', 'add', '--silent', '--ignore-scripts', tarball, 'hono', 'better-sqlite3@12')
  app.write({ 'app.mjs': "import { createWorkers } from 'hono-worker'\ncreateWorkers()" })
  const { stderr } = spawnSync('node', ['app.mjs'], { ...app, encoding: 'utf8' })
  assert.match(stderr, /has not been built.*pnpm approve-builds/)
  console.log('ok: under pnpm, a driver that was not built says what to run')
}
