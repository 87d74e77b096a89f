/**
 * What is left of a job's output once each carriage return has rewritten its line. A line stays until some
 * text follows the return, so "\r\n" only ends it.
 *
 * A return at the very end is kept. So the result can be joined to the next piece and passed in again, and
 * it does not matter where the output was split. src/client.ts repeats this, as it imports nothing.
 */
export function rewriteLines(text: string): string {
  if (!text.includes('\r')) return text
  const lines = text.split('\n').map((line) => line.split('\r').findLast(Boolean) ?? '')
  return lines.join('\n') + (text.endsWith('\r') ? '\r' : '')
}

/** For showing what `rewriteLines` gave. HTML would take the return for a new line. */
export const withoutReturn = (text: string): string => (text.endsWith('\r') ? text.slice(0, -1) : text)

/** What follows the last newline, which a return may still rewrite. */
export const lastLine = (text: string): string => text.slice(text.lastIndexOf('\n') + 1)
