// Each visit has a policy with a new CSP nonce, under which the one in a stored page would block its scripts.
import { ownCopy } from '../../jobs/chunk-reader.js'
import { bytesOf } from '../../support/bytes.js'

/** `found` is the nonce once the pieces given to `search` have held it, also across two of them. */
export function nonceFinder(nonce: string | undefined): {
  search(bytes: Uint8Array): void
  found: string | undefined
} {
  let tail = Buffer.alloc(0)
  const finder = {
    found: undefined as string | undefined,
    search(bytes: Uint8Array): void {
      if (!nonce || finder.found) return
      const text = Buffer.concat([tail, bytes])
      if (text.includes(nonce)) finder.found = nonce
      tail = text.subarray(-nonce.length)
    },
  }
  return finder
}

// latin1 keeps every byte as it is, whatever the body's own encoding.
const replaced = (text: string, old: string, current: string): Buffer =>
  Buffer.from(
    text.replaceAll(old, () => current),
    'latin1',
  )

export function swapNonce(
  body: Uint8Array | ReadableStream,
  old: string,
  current: string,
): Uint8Array | ReadableStream {
  if ('pipeThrough' in body) return body.pipeThrough(swappingNonce(old, current))
  return replaced(bytesOf(body).toString('latin1'), old, current)
}

/** Where the end of `text` begins that the next piece could make into a nonce. */
function startOfPartial(text: string, nonce: string): number {
  let afterLast = 0
  for (let at = text.indexOf(nonce); at >= 0; at = text.indexOf(nonce, afterLast))
    afterLast = at + nonce.length
  let start = Math.max(text.length - nonce.length + 1, afterLast)
  while (!nonce.startsWith(text.slice(start))) start++
  return start
}

export function swappingNonce(old: string, current: string): TransformStream<Uint8Array, Uint8Array> {
  let held = ''
  return new TransformStream({
    transform(bytes, controller) {
      const text = held + bytesOf(bytes).toString('latin1')
      const cut = startOfPartial(text, old)
      held = text.slice(cut)
      if (cut > 0) controller.enqueue(ownCopy(replaced(text.slice(0, cut), old, current)))
    },
    flush(controller) {
      if (held) controller.enqueue(ownCopy(Buffer.from(held, 'latin1')))
    },
  })
}
