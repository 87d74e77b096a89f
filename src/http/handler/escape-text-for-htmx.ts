// htmx swaps in any response as HTML. What `streamText()` wrote was shown as text while it grew, and has to stay text.
import type { Context } from 'hono'
import { ownCopy } from '../../jobs/chunk-reader.js'
import { bytesOf } from '../../support/bytes.js'

/** As latin1, each byte is one character, so a piece may end in the middle of a longer one. */
function escapeBytes(bytes: Uint8Array): Uint8Array {
  const text = bytesOf(bytes).toString('latin1')
  return Buffer.from(text.replaceAll('&', '&amp;').replaceAll('<', '&lt;'), 'latin1')
}

/** Turns the plain text in `c.res` into HTML that shows it. */
export function escapeText(c: Context): void {
  const { body, status } = c.res
  if (!body) return
  const escaping = new TransformStream<Uint8Array, Uint8Array>({
    transform: (bytes, controller) => controller.enqueue(ownCopy(escapeBytes(bytes))),
  })
  c.res = new Response(body.pipeThrough(escaping), { status })
  for (const name of ['Content-Length', 'ETag', 'Accept-Ranges']) c.header(name, undefined)
  c.header('Content-Type', 'text/html; charset=UTF-8')
  c.header('Vary', 'HX-Request', { append: true })
}
