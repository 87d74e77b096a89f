// Carriage returns and long output on the loading page. test/dashboard/output.test.ts has the views with no script.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { outputElement } from '../../views/loading/components.js'
import { inBrowser, newProfile, visit } from '../support/browser.js'
import { onScreen } from '../support/on-screen.js'
import { slowSite } from '../support/slow-site.js'

const outputOn = (page) => expect.poll(() => page.textContent('[role=log]').catch(String))
const lines = (from, to) => Array.from({ length: to - from }, (_, n) => `line ${from + n} of many\n`).join('')

/** A loading page whose updates the test makes up, so that it decides where the output is split. */
async function pageWithOwnStream(options) {
  const site = await slowSite(options)
  const page = await (await newProfile()).newPage()
  await page.addInitScript(() => {
    const body = new ReadableStream(
      { start: (controller) => (window.stream = controller), pull: () => window.applied?.() },
      { highWaterMark: 0 },
    )
    const headers = { 'Hono-Worker': 'waiting', 'Content-Type': 'text/event-stream' }
    window.fetch = async () => new Response(body, { headers })
    window.send = (text, replace = false) =>
      new Promise((resolve) => {
        window.applied = resolve
        const update = { output: { id: 'own', end: 0, text, replace } }
        window.stream.enqueue(new TextEncoder().encode(`data: ${JSON.stringify(update)}\n\n`))
      })
  })
  await page.goto(site.slow)
  await page.evaluate(() => send('Connected'))
  await outputOn(page).toContain('Connected')
  return page
}

inBrowser('a carriage return', () => {
  test('rewrites its line, also across a refresh in the middle of the line or just after the return', async () => {
    const site = await slowSite()
    const page = await visit(site.slow)
    const job = await site.job()
    for (const [piece, expected] of [
      ['first\r', 'first'],
      ['\nCopying 5', 'first\nCopying 5'],
      ['0%\r', 'first\nCopying 50%'],
      ['Do', 'first\nDo'],
      ['\rne\r\n', 'first\nne\n'],
    ]) {
      job.write(piece)
      await outputOn(page).toBe(expected)
      await page.reload()
      expect(await page.textContent('[role=log]')).toBe(expected)
    }
  })

  test('does so on a page whose stored output ends in one, as that of 0.2.0 may', async () => {
    const loading = ({ text }) => outputElement(text, { text: 'first\n50%\r', id: 'own', end: 0 })
    await outputOn(await pageWithOwnStream({ loading })).toBe('first\nConnected')
  })

  test('does so wherever the output is split, in lines of any length, and beside any other code', async () => {
    const page = await pageWithOwnStream()
    const long = ['x'.repeat(9000), 'some words '.repeat(1700), `.${'🙂'.repeat(9000)}`]
    const piece = fc.string({
      unit: fc.constantFrom('\r', '\r', '\n', 'a', 'b', '\x1b[K\0', ...long),
      maxLength: 4,
    })
    const runs = fc.sample(fc.array(piece, { minLength: 1, maxLength: 6 }), { numRuns: 40, seed: 1 })
    for (const pieces of runs) {
      const [text, isWellFormed] = await page.evaluate(async (pieces) => {
        for (const [index, piece] of pieces.entries()) await send(piece, index === 0)
        const { textContent, childNodes } = document.querySelector('[role=log] div')
        return [textContent, [...childNodes].every((node) => node.textContent.isWellFormed())]
      }, pieces)
      expect([text === onScreen(pieces.join('')), isWellFormed]).toEqual([true, true])
    }
  })
})

inBrowser('long output', () => {
  /** The characters in the block of text that the browser has to lay out again for a new line. */
  const lastBlock = (page) =>
    page.$eval('[role=log] div', ({ lastChild }) => [
      getComputedStyle(lastChild.previousSibling, '::before').display,
      lastChild.length < 20_000,
    ])

  test('is laid out in short blocks, also after a refresh, and is still one text to see, copy and hear', async () => {
    const site = await slowSite()
    const page = await visit(site.slow, { permissions: ['clipboard-read'] })
    const job = await site.job()
    job.write(lines(0, 3000))
    await outputOn(page).toBe(lines(0, 3000))
    expect(await lastBlock(page)).toEqual(['block', true])
    await page.reload()
    job.write('\rand the last')
    const all = `${lines(0, 3000)}and the last`
    await outputOn(page).toBe(all)
    expect(await lastBlock(page)).toEqual(['block', true])

    const [rows, gap] = await page.$eval('[role=log]', (box) => [
      box.firstChild.offsetHeight / Number.parseFloat(getComputedStyle(box).lineHeight),
      box.scrollHeight - box.scrollTop - box.clientHeight,
    ])
    expect([Math.round(rows), gap < 2]).toEqual([3001, true])
    expect(await page.innerText('[role=log]')).toBe(all)
    await page.$eval('[role=log] div', (content) => getSelection().selectAllChildren(content))
    await page.keyboard.press('ControlOrMeta+c')
    expect(await page.evaluate(() => navigator.clipboard.readText())).toBe(all)

    const devtools = await page.context().newCDPSession(page)
    const { nodes } = await devtools.send('Accessibility.getFullAXTree', { depth: 5 })
    const heard = nodes.filter(({ role, name }) => role?.value === 'StaticText' && /many/.test(name.value))
    expect(heard.map(({ name }) => name.value).join('')).toBe(all)
  })

  test('keeps a selection while blocks are added and the last line is rewritten', async () => {
    const page = await pageWithOwnStream()
    await page.evaluate((text) => send(text, true), `${lines(0, 400)}5%`)
    await page.$eval('[role=log] div', ({ firstChild }) =>
      getSelection().setBaseAndExtent(firstChild, 0, firstChild, 6),
    )
    await page.evaluate((text) => send(text), `\r${lines(400, 2000)}`)
    await outputOn(page).toBe(lines(0, 2000))
    expect(await page.evaluate(() => String(getSelection()))).toBe('line 0')
  })

  test('loses its oldest part past two million characters, even within one line', async () => {
    const page = await pageWithOwnStream()
    const [kept, rewritten] = await page.evaluate(async () => {
      const content = document.querySelector('[role=log] div')
      // Laying it out would only take time.
      content.hidden = true
      await send(`\n${'x'.repeat(2 ** 21)}end`)
      const text = content.textContent
      await send('\rshort')
      return [[text[0], text.slice(-3), text.length > 2_000_000, text.length <= 2 ** 21], content.textContent]
    })
    expect([kept, rewritten]).toEqual([['x', 'end', true, true], 'short'])
  })
})
