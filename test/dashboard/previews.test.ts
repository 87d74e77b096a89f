import { gzipSync } from 'node:zlib'
import { expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { open } from '../support/workers.js'
import { admin, pageOf, part, textOf } from './support.js'

const MiB = 1024 * 1024

async function pageOfResult(make) {
  const site = admin()
  const job = site.workers.define('job', make)
  await job.wait()
  return site.html(pageOf(await job.get()))
}

async function pageOfResponse(respond) {
  const workers = open()
  const handler = workers.wrap({ name: 'page', scope: 'public' }, respond)
  const site = admin({ workers, before: (app) => app.get('/page', handler) })
  await site.app.request('/page?token=secret', { headers: { Prefer: 'wait=20' } })
  return site.html(pageOf((await workers.list()).items[0]))
}

const range = (length, item) => Array.from({ length }, (_, index) => item(index))

function nested(depth, wrap) {
  let value = 'leaf'
  for (let level = 0; level < depth; level++) value = wrap(value)
  return value
}

test.each([
  ['a long string', () => 'x'.repeat(MiB), 'shortened'],
  ['a long array', () => range(50_000, (n) => n), '… 49900 more'],
  ['many keys', () => Object.fromEntries(range(20_000, (n) => [`key${n}`, n])), '… 19900 more'],
  ['a large Map', () => new Map(range(20_000, (n) => [n, n])), '… 19900 more'],
  ['a large Set', () => new Set(range(20_000, (n) => n)), '… 19900 more'],
  ['a part shared a trillion times', () => nested(6, (value) => range(100, () => value)), 'shortened'],
  ['deep nesting', () => nested(500, (value) => ({ value })), 'shortened'],
  ['a Buffer', () => Buffer.alloc(MiB, 1), '<Buffer 01 01'],
  ['typed bytes', () => new Uint8Array(MiB), 'Uint8Array(1048576)'],
  ['20 MiB', () => 'x'.repeat(20 * MiB), 'Too large to decode'],
])('the preview of %s is bounded', async (_, make, expected) => {
  const shown = textOf(part(await pageOfResult(make), 'result'))
  expect(shown).toContain(expected)
  expect(shown.length).toBeLessThan(16_200)
})

test('a small result is shown whole, whatever its types', async () => {
  const page = await pageOfResult(() => {
    const value = { url: new URL('http://shop.test/a'), none: undefined, empty: '', pattern: /a/g }
    return Object.assign(value, { self: value })
  })
  expect(textOf(part(page, 'result'))).toMatch(
    /\{ url: URL http:\/\/shop.test\/a, none: undefined, empty: '', pattern: \/a\/g, self: \[Circular\] \}$/,
  )
})

test('of many steps the last are shown, each bounded', async () => {
  const page = await pageOfResult(async (_, job) => {
    for (let n = 1; n <= 60; n++) await job.step(`part ${n}`, () => 'x'.repeat(n * 2000))
  })
  const shown = textOf(part(page, 'steps'))
  expect(shown).toMatch(/^Steps The last 50 of 60 11\. part 11 .* 60\. part 60 /)
  expect(shown.length).toBeLessThan(50 * 2200)
})

test('a text response is shown with its head, cut between characters', async () => {
  const page = await pageOfResponse((c) => c.html(`<h1>!${'€'.repeat(100_000)}`, 201))
  expect(textOf(part(page, 'result'))).toMatch(
    /293 KiB HTTP 201 content-type: text\/html.* <h1>!€+… This preview/,
  )
  expect(page.length).toBeLessThan(12_000)
  expect(textOf(part(page, 'input'))).toMatch(/ \/page$/)
  expect(page).not.toContain('secret')
})

test('a compressed or binary response is shown as its first bytes', async () => {
  const body = Buffer.concat([gzipSync('hello'), Buffer.alloc(5 * MiB)])
  const page = await pageOfResponse((c) => c.body(body, 200, { 'Content-Type': 'text/html' }))
  expect(textOf(part(page, 'result'))).toMatch(
    /^Response 5 MiB .* 1f 8b 08 .* Its first 256 bytes are shown\.$/,
  )
})

test('a list of large Workers fills in its inputs over several refreshes', async () => {
  const site = admin()
  const job = site.workers.define('large', () => 'x'.repeat(250_000))
  for (let n = 0; n < 12; n++) await job.wait(`input ${n} ${'y'.repeat(250_000)}`)
  const inputs = async () => (await site.text('?view=workers')).match(/input \d/g).length
  expect([await inputs(), await inputs()]).toEqual([9, 12])
})

test('a stream, a file and a large step are shown from their first bytes alone', async () => {
  const site = admin()
  const job = site.workers.define('import', async (_, { step }) => {
    await step('rows', () => `first row ${'x'.repeat(1_000_000)}`)
    return new Blob(['id,total\n', '1,2\n'.repeat(1_000_000)]).stream()
  })
  const input = { file: new File([new Uint8Array(3_000_000)], '<März>.csv', { type: 'text/csv' }) }
  await job.wait(input)
  const worker = await job.get(input)
  const read = vi.spyOn(coreOf(site.workers).engine.chunks, 'read')
  const page = await site.text(pageOf(worker))
  expect(page).toMatch(
    /File '<März>.csv' \(text\/csv, 2.9 MiB\).*Result 3.8 MiB id,total 1,2.*rows 976.6 KiB.*first row/,
  )
  expect(await site.text('?view=workers')).toContain('<März>.csv')
  expect(read).toHaveBeenCalledTimes(1)
})
