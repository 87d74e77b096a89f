import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, symlinkSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { follow } from 'hono-worker/client'
import { expect, onTestFinished, test } from 'vitest'
import { DEFAULT_TEXT } from '../../views/loading/text.js'
import { textOf } from '../support/requests.js'
import { typeErrors } from '../support/tsc.js'
import { tempFolder } from '../support/workers.js'
import { extract, read } from './samples.js'

const PAGES = [
  'README.md',
  'ARCHITECTURE.md',
  ...readdirSync('docs').map((name) => `docs/${name}`),
  ...readdirSync('examples').map((name) => `examples/${name}/README.md`),
].filter((path) => path.endsWith('.md') && existsSync(path))

test('every TypeScript sample compiles', () => {
  const files = extract(PAGES)
  expect(files.length).toBeGreaterThan(10)
  expect(typeErrors([...files, 'test/docs/surroundings.d.ts'])).toBe('')
})

test("the guide's app does its six tasks", async () => {
  const entry = resolve(extract(['docs/guide.md']).find((path) => path.endsWith('src/app.ts')))
  const folder = tempFolder()
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'))
  const serving = `import { serve } from '@hono/node-server'
    import app from '${pathToFileURL(entry)}'
    serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 }, ({ port }) => process.send(port))`
  const server = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '--eval', serving], {
    cwd: folder,
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  })
  onTestFinished(() => server.kill('SIGKILL'))
  const origin = `http://127.0.0.1:${(await once(server, 'message'))[0]}`

  const body = new FormData()
  body.set('file', new File(['bolt,2\nnut,3\n'], 'parts.csv'))
  const upload = { method: 'POST', body, headers: { Origin: origin } }
  const [report, exported, priced, answer, panel, htmx] = await Promise.all(
    [
      follow(`${origin}/report/2026`),
      fetch(`${origin}/sales.csv`),
      follow(`${origin}/imports`, upload),
      fetch(`${origin}/answer?q=why`),
      fetch(`${origin}/total/may`, { headers: { 'HX-Request': 'true' } }),
      fetch(`${origin}/htmx`),
    ].map(textOf),
  )
  expect(report).toBe('<h1>3 orders in 2026</h1>')
  expect(exported).toMatch(/^1,7\n.*\n30,210\n$/s)
  expect(priced).toBe('bolt,2,9.99\nnut,3,9.99\n')
  expect(answer).toBe('You asked "why", and here is a slow answer. ')
  expect(panel).toContain('hono-worker-panel')
  expect(htmx).toContain('hx-get')
  body.set('file', new File(['bolt\n'], 'parts.csv'))
  expect(await textOf(follow(`${origin}/imports`, upload))).toContain('Row 1 has only one')
  expect(await textOf(follow(`${origin}/total/may`))).toBe('<p>Total: 3000</p>')

  // The resumed job writes its command again.
  let called
  const onOutput = (_, command) => {
    const hook = /\/hooks\/\S+/.exec(command)
    if (hook) called ??= textOf(fetch(origin + hook[0], { method: 'POST', body: 'done' }))
  }
  expect(await textOf(follow(`${origin}/video`, { onOutput }))).toBe('The service said: done')
  expect(await called).toBe('true')
})

test('the tests on the page about testing pass', () => {
  const file = extract(['docs/testing.md']).find((path) => path.endsWith('app.test.ts'))
  const args = ['--import', 'tsx', '--test', '--test-reporter=tap', file]
  expect(spawnSync(process.execPath, args, { encoding: 'utf8' }).stdout).toMatch(/# pass 3\n# fail 0/)
})

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const anchorsOf = (path) =>
    [...read(path).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const links = [
    ...read(page)
      .replace(/^```.*?^```/gms, '')
      .matchAll(/(?:\]\(|src=")(?!https?:)([^)"#]*)(?:#([^)]*))?/g),
  ]
  const broken = links.filter(([, path, anchor]) => {
    const target = path ? join(dirname(page), path) : page
    return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor))
  })
  expect(broken.map(([link]) => link)).toEqual([])
})

test('every word that can be translated is listed', () => {
  const names = Object.keys(DEFAULT_TEXT).filter((name) => !name.endsWith('Detail'))
  expect(names.filter((name) => !read('docs/custom-views.md').includes(`\`${name}\``))).toEqual([])
})
