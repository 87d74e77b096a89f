// What a loading page or a panel says to its route, and what the route answers. The server and the browser
// script both import this. A page stays open across a deploy, so nothing here may change its meaning.

/** Carries a command in a request, and a `Situation` or a reload order in a response. */
export const HEADER = 'Hono-Worker'

/**
 * Links, scripts and refreshes cannot send a header, so their command is a query parameter with no name.
 * Hono skips those, so a strict validator and the app's own `c.req.query()` never see it.
 */
export const URL_COMMAND = '=hono-worker.'

/** Followed by a Worker's id, this nameless parameter makes a submission's own URL the one at which it is followed. */
export const RUN_PARAMETER = '=hono-worker-run.'

/** A reload can carry nothing but a cookie. Each tab sets one with this prefix, naming the runs it waited for. */
export const RESULT_COOKIE = 'hono-worker-ticket-'

/** With a submission's id after it, marks the browser that sent a public one. */
export const SENDER_COOKIE = 'hono-worker-sent-'

/** The server sets this when the real page is a file, which leaves the loading page on screen. */
export const DOWNLOAD_COOKIE = 'hono-worker-saved'

/** Goes before the runs in that cookie when the real page is a redirect, which may lead to a file. */
export const REDIRECTED = 'redirected'

/** Carries a poll's `StreamRequest`. The answer is a stream of `Update`s, for as long as `Prefer: wait` says. */
export const STREAM_HEADER = 'Hono-Worker-Stream'

/** Names the panel that polls, so that only its changing part need be swapped. */
export const PANEL_HEADER = 'Hono-Worker-Panel'

/** Why a request did not get the real page. */
export type Situation =
  'waiting' | 'failed' | 'cancelled' | 'missing' | 'tooLarge' | 'tooMany' | 'unavailable'

/**
 * - `poll` comes from the loading page's script, and is never answered with the real page.
 * - `follow` asks for the real page of a particular run.
 * - `download` asks for htmx to be sent on to the file that a panel has waited for.
 * - `file` asks again for the file that a page has saved. If that run is gone, it starts no other.
 * - `js` and `css` ask for the loading page's assets, and have a version in place of the ids.
 */
const VERBS = ['poll', 'follow', 'retry', 'cancel', 'download', 'file', 'js', 'css'] as const

export type Verb = (typeof VERBS)[number]

/** Written as `verb.id.id~2`. */
export interface Command {
  verb: Verb
  /** One Worker id for each job on the route so far. */
  ids: string[]
  /** How many times in a row this client has been moved to another Worker, because its key changed. */
  keyChanges: number
}

const MOST_IDS = 16

/** The part of a command that follows its verb. A page passes this on without reading it. */
export const formatRuns = (ids: string[], keyChanges = 0): string =>
  ids.map((id) => `.${id}`).join('') + (keyChanges ? `~${keyChanges}` : '')

export const formatCommand = (verb: Verb, runs: string): string => verb + runs

export function parseCommand(text: string): Command | undefined {
  const [, words = '', keyChanges = 0] = /^([\w.-]*)(?:~(\d))?/.exec(text) ?? []
  const parts = words.split('.', MOST_IDS + 1)
  const verb = VERBS.find((one) => one === parts[0])
  return verb && { verb, ids: parts.slice(1), keyChanges: Number(keyChanges) }
}

/** Tells the page's script to navigate again, with `runs` in its result cookie. */
export const formatReload = (runs: string): string => `reload${runs}`

/** Gives the runs in a reload order, or `undefined` for any other header. */
export const parseReload = (header: string | null | undefined): string | undefined =>
  /^reload(.*)/.exec(header ?? '')?.[1]

/** The dashboard's script sends the first in `HEADER`. The second in the answer shows that no login page or proxy gave it. */
export const DASHBOARD_REFRESH = 'refresh'
export const DASHBOARD_CONTENT = 'dashboard'

export interface StreamRequest {
  /** The longest silence, in seconds, that the connection is sure to survive. */
  keepAlive: number
  /** Which output the client has, and up to which offset. */
  outputId: string
  outputEnd: number
}

/** The last field keeps a service worker from answering with a poll that it has stored. */
export const formatStreamRequest = ({ keepAlive, outputId, outputEnd }: StreamRequest): string =>
  [keepAlive, outputId, outputEnd, Math.random().toString(36).slice(2)].join()

/** A poll without the header is sent all of the output. */
export function parseStreamRequest(header: string | undefined): StreamRequest {
  const [, keepAlive = 15, outputId = '', outputEnd = 0] =
    /^([1-9]\d?),([\w-]*),(\d{1,15})/.exec(header ?? '') ?? []
  return { keepAlive: Number(keepAlive), outputId, outputEnd: Number(outputEnd) }
}

/** One server-sent event of a poll's stream. An empty one only keeps the connection alive. */
export interface Update {
  /** For the loading page: what is now inside its `<body>`. */
  view?: string
  /** For any other client: what a 202 would say. */
  worker?: { id: string; state: string; progress: object }
  /** New text. With `replace`, the client's text so far no longer holds. */
  output?: { id: string; end: number; text: string; replace: boolean }
  /** The last update. The client should ask for its page again, and name these runs. */
  reload?: string
  succeeded?: boolean
}

export const formatUpdate = (update: Update): string => `data: ${JSON.stringify(update)}\n\n`

/** Calls `onUpdate` for each event, and waits for it. It resolves at the end of the stream, and rejects at a cut. */
export async function readUpdates(
  body: ReadableStream<BufferSource>,
  onUpdate: (update: Update) => unknown,
): Promise<void> {
  const reader = body.getReader()
  const decoder = new TextDecoder()
  let rest = ''
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    const events = (rest + decoder.decode(next.value, { stream: true })).split('\n\n')
    rest = events.pop() ?? ''
    for (const event of events) await onUpdate(JSON.parse(event.slice('data: '.length)))
  }
}
