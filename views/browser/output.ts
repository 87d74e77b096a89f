// Keeps the job's output on the page: appends to it, rewrites its last line, and follows its end.
import { lastLine, rewriteLines, withoutReturn } from '../carriage-returns.js'
import type { Update } from '../protocol.js'

const SELECTOR = '[data-hono-worker-output]'

/** The page keeps about as much as the server does, and drops the oldest. */
const MOST_CHARACTERS = 2 ** 21

/**
 * A browser lays out a whole block of text again when any of it changes. So the output is kept in blocks: text
 * nodes, with an empty element between them. A block ends at the first newline after this many characters.
 */
const BLOCK = 8192
/** A line that goes on past this is wrapped there, after a space if there is one. */
const LONGEST_BLOCK = 2 * BLOCK

let box = document.querySelector<HTMLElement>(SELECTOR)
/** This outlives the box, which a custom view may leave out for a time. */
const content = box?.firstElementChild ?? document.createElement('div')
let length = 0
/** The last line, with the carriage return that follows it, if one does. */
let line = ''
let follows = true

/** Which output the page has, and up to which offset. */
export const shown = {
  outputId: box?.dataset.honoWorkerOutput ?? '',
  outputEnd: Number(box?.dataset.end ?? 0),
}

startWith((content.textContent ?? '') + (box?.hasAttribute('data-returned') ? '\r' : ''))

function startWith(text: string): void {
  content.replaceChildren('')
  length = 0
  line = ''
  write(text)
}

function blockBreak(): Element {
  return Object.assign(document.createElement('span'), { className: 'hono-worker-break' })
}

/** Where the block that begins with `text` ends, once that is known. */
function blockEnd(text: string): number | undefined {
  const most = text.slice(0, LONGEST_BLOCK)
  const afterNewline = most.indexOf('\n', BLOCK) + 1
  if (afterNewline || text.length <= LONGEST_BLOCK) return afterNewline || undefined
  const afterSpace = most.lastIndexOf(' ') + 1
  if (afterSpace > BLOCK) return afterSpace
  return /[\ud800-\udbff]$/.test(most) ? LONGEST_BLOCK - 1 : LONGEST_BLOCK
}

/** Text that is on the page already stays in its node, so that a selection of it holds. */
function append(text: string): void {
  length += text.length
  for (let rest = text; rest; ) {
    const block = content.lastChild as Text
    const end = blockEnd(block.data + rest)
    const fits = end === undefined ? rest.length : Math.max(end - block.length, 0)
    block.appendData(rest.slice(0, fits))
    rest = rest.slice(fits)
    if (end !== undefined) content.append(blockBreak(), '')
  }
}

function removeFromEnd(count: number): void {
  length -= count
  let left = count
  let block = content.lastChild as Text
  while (left > block.length && block.previousSibling) {
    left -= block.length
    block.previousSibling.remove()
    block.remove()
    block = content.lastChild as Text
  }
  block.deleteData(Math.max(block.length - left, 0), left)
}

function dropOldest(): void {
  while (length > MOST_CHARACTERS) {
    const block = content.firstChild as Text
    length -= block.length
    block.nextSibling?.remove()
    block.remove()
  }
}

function write(text: string): void {
  const before = withoutReturn(line)
  const lines = rewriteLines(line + text)
  const kept = lines.startsWith(before) ? before.length : 0
  removeFromEnd(before.length - kept)
  append(withoutReturn(lines).slice(kept))
  dropOldest()
  // A line may be longer than all that the page keeps.
  line = lastLine(lines).slice(-length - Number(lines.endsWith('\r')))
}

const isSelected = (selection = getSelection()): boolean =>
  !!selection && !selection.isCollapsed && selection.containsNode(content, true)

/** Call it after each change to the page, which may have brought a new, empty box. */
export function placeOutput(): void {
  box = document.querySelector<HTMLElement>(SELECTOR)
  if (!box) return
  if (!box.hasAttribute('data-scripted')) {
    box.toggleAttribute('data-scripted', true)
    box.toggleAttribute('hx-morph-skip', true)
    if (content.parentNode !== box) box.replaceChildren(content)
    follows = true
  }
  box.hidden = length === 0
  if (follows && !isSelected()) box.scrollTop = box.scrollHeight
  // Only new text moves the view, so a reader who scrolls up between two pieces is left alone.
  follows = false
}

export function addOutput({ id, end, text, replace }: NonNullable<Update['output']>): void {
  Object.assign(shown, { outputId: id, outputEnd: end })
  follows = replace || !box || box.scrollHeight - box.scrollTop - box.clientHeight < 8
  if (replace) startWith(text)
  else write(text)
  placeOutput()
}
