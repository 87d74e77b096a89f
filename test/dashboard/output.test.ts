// Carriage returns, wherever output is shown without the loading page's script.
import fc from 'fast-check'
import { follow } from 'hono-worker/client'
import { expect, onTestFinished, test, vi } from 'vitest'
import { outputTail } from '../../src/http/pending/output.js'
import { formatUpdate } from '../../views/protocol.js'
import { onScreen } from '../support/on-screen.js'
import { browser, panel, textOf } from '../support/requests.js'
import { slowApp } from '../support/slow-site.js'
import { admin, pageOf } from './support.js'

const pieces = fc.array(
  fc.string({ unit: fc.constantFrom('\r', '\n', 'a', 'é', '🙂', 'some text'), maxLength: 30 }),
  {
    minLength: 1,
  },
)

/** An output that is stored in memory. `bytesRead` counts what is read of it. */
function storedOutput() {
  const id = crypto.randomUUID()
  let bytes = Buffer.alloc(0)
  const reader = {
    async part(_, start, end) {
      output.bytesRead += end - start
      return bytes.subarray(start, end)
    },
  }
  const output = {
    bytesRead: 0,
    write(text) {
      bytes = Buffer.concat([bytes, Buffer.from(text)])
    },
    tail: (size, start = 0) => outputTail(reader, { id, start, end: bytes.length }, size),
  }
  return output
}

test('a page, a panel and the dashboard show the lines before a progress bar, and only its last state', async () => {
  const site = slowApp()
  const dashboard = admin({ workers: site.workers })
  await site.app.request('/slow')
  const job = await site.job()
  const shownIn = (markup) => /role="log"[^>]*><(?:div>|pre>\n)([^<]*)/.exec(markup)?.[1]
  const everywhere = async () => [
    shownIn(await textOf(site.app.request('/slow', browser()))),
    shownIn(await textOf(site.app.request('/slow', panel()))),
    shownIn(await dashboard.html(pageOf(job))),
  ]
  job.write('Connected\r\n')
  for (let row = 1; row <= 10_000; row++) job.write(`Copied row ${row}\r`)
  await expect.poll(everywhere).toEqual(Array(3).fill('Connected\nCopied row 10000'))
  job.write('Done\r\n')
  await expect.poll(everywhere).toEqual(Array(3).fill('Connected\nDone\n'))
})

test('the tail is the end of what is on screen, whenever it is asked for', () =>
  fc.assert(
    fc.asyncProperty(pieces, fc.integer({ min: 1, max: 20 }), async (written, size) => {
      const output = storedOutput()
      for (const [index, piece] of written.entries()) {
        output.write(piece)
        const soFar = written.slice(0, index + 1).join('')
        const whole = [...onScreen(soFar), ...(soFar.endsWith('\r') ? '\r' : '')]
        const from = whole.findIndex((_, at) => Buffer.byteLength(whole.slice(at).join('')) <= size)
        const text = from < 0 ? '' : whole.slice(from).join('')
        expect(await output.tail(size)).toEqual({ text, cut: text !== whole.join('') })
      }
    }),
    { seed: 1 },
  ))

test('a poll reads only what a progress bar has written since the last one', async () => {
  const output = storedOutput()
  output.write(`Connected\n${'\rCopying'.repeat(20_000)}`)
  await output.tail(4096)
  output.bytesRead = 0
  output.write('\rDone')
  expect([await output.tail(4096), output.bytesRead]).toEqual([{ text: 'Connected\nDone', cut: false }, 5])
})

test('the tail is marked as cut once the oldest output has been dropped', async () => {
  const output = storedOutput()
  output.write('Dropped\nKept\n5%\r6%')
  expect(await output.tail(4096, 8)).toEqual({ text: 'Kept\n6%', cut: true })
})

test("follow()'s own copy of the rule agrees, wherever the output is split", () => {
  const fetched = vi.spyOn(globalThis, 'fetch')
  onTestFinished(() => fetched.mockRestore())
  const answer = (body, headers) =>
    Object.defineProperty(new Response(body, { headers }), 'url', { value: 'http://localhost/' })
  return fc.assert(
    fc.asyncProperty(pieces, async (written) => {
      const updates = [...written.map((text) => ({ output: { id: 'a', end: 0, text } })), { reload: '' }]
      fetched
        .mockResolvedValueOnce(answer('', { 'Hono-Worker': 'waiting', Location: '?=hono-worker.follow.a' }))
        .mockResolvedValueOnce(
          answer(updates.map(formatUpdate).join(''), { 'Content-Type': 'text/event-stream' }),
        )
        .mockResolvedValueOnce(answer('Real'))
      const shown = []
      await follow('http://localhost/', { onOutput: (_, all) => shown.push(all) })
      expect(shown).toEqual(written.map((_, index) => onScreen(written.slice(0, index + 1).join(''))))
    }),
    { seed: 1 },
  )
})
