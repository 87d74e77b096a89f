import type { Context } from 'hono'
import { problem } from '../support/errors.js'
import { preferredWait } from './client.js'
import { directive } from './directive.js'
import type { Interim } from './interim.js'
import { relativeUrl } from './urls.js'

const TITLES: Record<number, string> = {
  404: 'There is no such Worker, or it has expired',
  410: 'The job was cancelled',
  500: 'The job failed',
}

export function answerApi(c: Context, { status, record, refusal, ids }: Interim): Response {
  if (status !== 202 || !record) {
    const answer =
      refusal?.getResponse() ??
      problem(status, String(TITLES[status]), { id: record?.id, state: record?.state })
    return c.newResponse(answer.body, answer)
  }
  const wait = preferredWait(c)
  if (wait !== undefined) c.header('Preference-Applied', `wait=${wait}`)
  const untilDue = Math.ceil((record.runAt - Date.now()) / 1000)
  c.header('Retry-After', String(Math.min(Math.max(untilDue, 1), 3600)))
  c.header('Location', relativeUrl(c, directive('follow', ids)))
  return c.json({ id: record.id, state: record.state, progress: record.progress }, 202)
}
