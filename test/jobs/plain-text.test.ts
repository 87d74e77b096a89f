import { describe, expect, test } from 'vitest'
import { PlainText } from '../../src/runner/output/plain-text.js'
import { PLACES, scene } from './support.js'

test.each([
  ['colours', '\x1b[1;38;5;208mok\x1b[0m café 🙂', 'ok café 🙂'],
  ['cursor codes', '\x1b[?25l\x1b[2K\x1b7a\x1b8\x1b(B\x9b1Ab', 'ab'],
  ['a title and a link', '\x1b]0;title\x07\x1b]8;;https://a.test\x1b\\link\x1b]8;;\x1b\\', 'link'],
  ['single controls', 'a\0\x07\b\x7f\x85b\t\r\n', 'ab\t\r\n'],
  ['a code that is cut short', '\x1b[3\nnext\x1b]0;title\nlast\x1bé', '\nnext\nlasté'],
])('%s are dropped wherever the bytes are split', (_, printed, shown) => {
  const bytes = Buffer.from(printed)
  for (let at = 0; at <= bytes.length; at++) {
    const plain = new PlainText()
    expect(plain.from(bytes.subarray(0, at)) + plain.from(bytes.subarray(at))).toBe(shown)
  }
})

test('a code that never ends hides a bounded part of the text', () => {
  expect(new PlainText().from(`\x1b]${'x'.repeat(5000)}`)).toBe('x'.repeat(5000 - 4096))
})

describe.each(PLACES)('%s', (_, body) => {
  test.each([false, true])("a program's output is stored as plain text (in steps: %s)", async (inSteps) => {
    const pieces = [
      Buffer.from('\x1b[3'),
      '2mcaf',
      Buffer.of(0xc3),
      Uint8Array.of(0xa9),
      '\r',
      '\n5%\r',
      '100%',
    ]
    const run = scene(body, { does: 'print', pieces, inSteps })
    await run.wait()
    expect((await run.shown()).text).toBe('café\n5%\r100%')
  })
})
