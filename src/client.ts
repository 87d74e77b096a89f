// `hono-worker/client`, for browsers and servers. It imports nothing, so it repeats a few names of
// views/protocol.ts, and the rule in views/carriage-returns.ts.

export interface FollowInit extends RequestInit {
  /** Called when the run's state or progress changes. */
  onProgress?(progress: Progress, worker: { id: string; state: 'queued' | 'running' }): void
  /**
   * Called with each new piece of the job's output, and with all of it so far. `text` has its carriage returns,
   * and in `all` they have rewritten their lines. A new attempt starts `all` afresh.
   */
  onOutput?(text: string, all: string): void
}

interface Progress {
  done?: number
  total?: number
  message?: string
}

interface Update {
  worker?: { id: string; state: 'queued' | 'running'; progress: Progress }
  output?: { id: string; end: number; text: string; replace: boolean }
  reload?: string
}

/** What the callbacks have been told. */
interface Reported {
  worker?: string
  outputId: string
  outputEnd: number
  /** The lines that have ended. */
  lines: string
  /** The last line, with the carriage return that follows it, if one does. */
  line: string
}

const FOLLOW = '=hono-worker.follow'
const POLL = '=hono-worker.poll'

/** What a proxy or a rate limiter answers in the route's place. */
const OUTAGES = [408, 429, 502, 503, 504]

/** Seconds that a poll is answered for. It is given up if it takes twice that. */
const POLL_LASTS = 25

const MOST_OUTPUT = 2 ** 21

/**
 * In Node, a Request's signal stops following the one that it was made from once the Request is collected.
 * So what a response was asked with is kept for as long as its body is.
 */
const askedWith = new WeakMap<object, unknown>()

/**
 * A `fetch` that waits for a job's route, and resolves to its real response. A job that failed or was
 * cancelled gives 500 or 410. Any other route is fetched as usual.
 *
 * @example
 * const response = await follow('/report/2026', { onProgress: ({ done, total }) => draw(done, total) })
 * const client = hc<AppType>('/', { fetch: follow })
 */
export async function follow(input: RequestInfo | URL, init: FollowInit = {}): Promise<Response> {
  const first = new Request(input, init)
  const { signal, credentials } = first
  const headers = new Headers(first.headers)
  const reported: Reported = { outputId: '', outputEnd: 0, lines: '', line: '' }
  let url = new URL(first.url)
  let response: Response | undefined = await fetch(first)
  if (first.method === 'HEAD') return response

  // Only the first request may be a POST, or a cancel.
  for (const name of ['Content-Type', 'Content-Length', 'Hono-Worker']) headers.delete(name)
  let failure: unknown
  let failures = 0
  const get = (target: string | URL, more = {}, until = signal): Promise<Response | undefined> =>
    fetch(target, {
      ...init,
      method: 'GET',
      body: null,
      headers: { ...Object.fromEntries(headers), ...more },
      credentials,
      cache: 'no-store',
      signal: until,
    }).catch((error) => {
      failure = error
      return undefined
    })

  /** Polls for as long as that works. Gives whether the run has ended. */
  async function watch(): Promise<boolean> {
    for (;;) {
      const began = Date.now()
      const limit = new AbortController()
      const stop = (): void => limit.abort()
      signal.throwIfAborted()
      // Node may collect a signal from `AbortSignal.any()` while it is still in use.
      signal.addEventListener('abort', stop)
      const timer = setTimeout(stop, POLL_LASTS * 2000)
      const asked = {
        'hono-worker-stream': `15,${reported.outputId},${reported.outputEnd}`,
        prefer: `wait=${POLL_LASTS}`,
      }
      try {
        response = await get(url.href.replace(FOLLOW, POLL), asked, limit.signal)
        if (!response?.body || response.headers.get('Content-Type') !== 'text/event-stream') {
          return !!response?.headers.get('Hono-Worker')?.startsWith('reload')
        }
        failures = 0
        if (await report(response.body, init, reported)) return true
      } finally {
        clearTimeout(timer)
        signal.removeEventListener('abort', stop)
        stop()
      }
      await pause(response, began + 500 - Date.now(), signal)
    }
  }

  for (let following = false, ended = false, failuresAfterEnd = 0; ; ) {
    // The route marks its own answers, and a real response that could be taken for an outage.
    const situation = response?.headers.get('Hono-Worker')
    const isPending = /^(waiting|tooMany|unavailable)$/.test(situation ?? '')
    const isOutage =
      following && !situation && !response?.redirected && OUTAGES.includes(response?.status ?? 0)
    if (response && !isPending && !isOutage) {
      const real = response
      // The run ended during an outage, and the last of its output is still to be had.
      if (following && !ended && init.onOutput && real.ok) await watch()
      if (real.body) askedWith.set(real.body, [input, init, first])
      return real
    }
    void response?.body?.cancel().catch(() => {})

    if (response && isPending) {
      const next = new URL(response.headers.get('Location') ?? '', response.url)
      // As `fetch` does at a redirect.
      if (next.origin !== url.origin) for (const name of ['Authorization', 'Cookie']) headers.delete(name)
      url = next
      following = url.search.includes(FOLLOW)
    }

    ended = following && (situation === 'waiting' || !response) && (await watch())
    if (!ended) await pause(response, Math.min(250 * 2 ** failures++, 5000), signal)
    response = await get(url)
    // The route answers polls, so the fault is in the real response: a redirect that leads nowhere, say.
    if (ended && !response && ++failuresAfterEnd > 1) throw failure
  }
}

/** Passes a poll's updates to the callbacks. Gives whether the run has ended. */
async function report(
  body: ReadableStream<BufferSource>,
  init: FollowInit,
  reported: Reported,
): Promise<boolean> {
  const reader = body.getReader()
  const decoder = new TextDecoder()
  let rest = ''
  try {
    for (;;) {
      const next = await reader.read().catch(() => undefined)
      if (!next || next.done) return false
      const events = (rest + decoder.decode(next.value, { stream: true })).split('\n\n')
      rest = events.pop() ?? ''
      for (const event of events) {
        const { worker, output, reload }: Update = JSON.parse(event.slice('data: '.length))
        if (worker && JSON.stringify(worker) !== reported.worker) {
          reported.worker = JSON.stringify(worker)
          init.onProgress?.(worker.progress, { id: worker.id, state: worker.state })
        }
        if (output) {
          reported.outputId = output.id
          reported.outputEnd = output.end
          if (output.replace) reported.lines = reported.line = ''
          init.onOutput?.(output.text, addOutput(reported, output.text))
        }
        if (reload !== undefined) return true
      }
    }
  } finally {
    void reader.cancel().catch(() => {})
  }
}

/** Gives all of the output so far. Only its last line is looked at again. */
function addOutput(reported: Reported, text: string): string {
  const lines = (reported.line + text).split('\n').map((line) => line.split('\r').findLast(Boolean) ?? '')
  const line = (lines.pop() ?? '').slice(-MOST_OUTPUT)
  reported.line = (text || reported.line).endsWith('\r') ? `${line}\r` : line
  reported.lines += lines.map((ended) => `${ended}\n`).join('')
  const excess = reported.lines.length + line.length - MOST_OUTPUT
  if (excess > 0) reported.lines = reported.lines.slice(excess)
  return reported.lines + line
}

/** Waits `least` milliseconds, or longer if the response's `Retry-After` asks for that. */
function pause(response: Response | undefined, least: number, signal: AbortSignal): Promise<void> {
  const header = response?.headers.get('Retry-After') ?? ''
  const asked = Number(header) * 1000 || Date.parse(header) - Date.now() || 0
  return new Promise((resolve, reject) => {
    signal.throwIfAborted()
    const end = (): void => {
      clearTimeout(timer)
      signal.removeEventListener('abort', end)
      if (signal.aborted) reject(signal.reason)
      else resolve()
    }
    const timer = setTimeout(end, Math.min(Math.max(asked, least), 2 ** 31 - 1))
    signal.addEventListener('abort', end)
  })
}
