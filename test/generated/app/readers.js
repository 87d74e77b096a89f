// Those who want a job's result, and the page that shows its output.
import { UnavailableError, WorkerError } from 'hono-worker'
import { shorten } from './job.js'

const REFUSALS = { 307: 'reset', 404: 'reset', 410: 'cancelled', 500: 'failed', 503: 'closed' }

/** Calls `.wait()` on a defined job, and sends a held request to a wrapped one. */
export class Reader {
  joinedAt = performance.now()
  #leaving = new AbortController()
  #resumed
  #body

  constructor(site, label, stalls, id) {
    this.site = site
    this.label = label
    this.#resumed = new Promise((resolve) => {
      this.resume = resolve
    })
    if (!stalls) this.resume()
    this.#ask(id).then(
      (result) => this.#read(result),
      (error) => this.#note(`is refused: ${reasonOf(error)}`),
    )
  }

  leave() {
    this.#leaving.abort()
    this.#body?.cancel().catch(() => {})
    this.resume()
  }

  async #ask(id) {
    const { signal } = this.#leaving
    const { program, job, app } = this.site
    if (!program.wrapped) return job.wait('input', { signal })
    const response = await app.request(this.site.urlOf(id), { signal, headers: { 'X-Hold': 'yes' } })
    if (response.status !== 200) throw REFUSALS[response.status] ?? response.status
    return response.body
  }

  async #read(result) {
    this.#note('is answered')
    this.#body = (result instanceof ReadableStream ? result : new Response(result).body).getReader()
    let text = ''
    try {
      for (let next = await this.#body.read(); !next.done; next = await this.#body.read()) {
        if (!text) this.#note('has its first bytes')
        text += Buffer.from(next.value)
        // A reader may do as it likes with its bytes.
        next.value.fill(33)
        await this.#resumed
      }
      this.#note(`gets ${shorten(text).replace(/!+/g, '<bytes of another reader>').slice(0, 300)}`)
    } catch {
      this.#note('is cut off')
    }
  }

  #note(text) {
    if (!this.#leaving.signal.aborted) this.site.note(`${this.label} ${text}`)
  }
}

function reasonOf(error) {
  if (error instanceof WorkerError) return error.reason
  return error instanceof UnavailableError ? 'closed' : error
}

/** Polls as a released `follow()` does, but never starts a run. It resolves once the first poll is answered. */
export async function watchOutput(site, { page, id, outputId = '', outputEnd = 0 }, signal) {
  const { app } = site
  const poll = () =>
    app.request(site.urlOf(id, 'poll'), {
      signal,
      headers: { 'Hono-Worker-Stream': `15,${outputId},${outputEnd}`, Prefer: 'wait=25' },
    })

  async function follow(response) {
    if (response.headers.get('Content-Type') !== 'text/event-stream') return
    let rest = ''
    for await (const text of response.body.pipeThrough(new TextDecoderStream(), { signal })) {
      const events = (rest + text).split('\n\n')
      rest = events.pop()
      for (const event of events) {
        const { output, reload } = JSON.parse(event.slice('data: '.length))
        if (output) {
          outputId = output.id
          outputEnd = output.end
          site.tell({ page, output })
        }
        if (reload !== undefined) return
      }
    }
    if (!signal.aborted) await follow(await poll())
  }
  follow(await poll()).catch((error) => signal.aborted || site.fault('a poll broke', error))
}
