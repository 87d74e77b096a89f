import { html, raw } from 'hono/html'
import { failedCard, loadingCard } from '../../views/cards.js'
import { splitDocument } from '../../views/document.js'
import type { FailedView, Html, LoadingView } from '../../views/types.js'
import { directive } from './directive.js'
import type { Interim } from './interim.js'
import { failedView, loadingView, type Wording } from './view-models.js'
import type { Visit } from './visit.js'

export interface Canvas extends Wording {
  panel: boolean
  button(label: string, directive: string): Html
}

function actionOf(
  { situation, ids }: Interim,
  { text }: Wording,
  cancellable: boolean,
): [string, string] | undefined {
  if (situation === 'failed') return [text.retry, directive('retry', ids)]
  if (situation === 'cancelled') return [text.restart, directive('retry', ids)]
  return situation === 'waiting' && cancellable ? [text.cancel, directive('cancel', ids)] : undefined
}

/** The HTML of the `loading` or `failed` view, the app's own or the built-in one. */
export async function draw({ c, route }: Visit, interim: Interim, canvas: Canvas): Promise<string> {
  const { core, page, definition } = route
  const { situation, record } = interim
  const action = actionOf(interim, canvas, page.cancellable)
  let hasButton = false
  const button = (label?: string): Html => {
    hasButton = true
    return action ? canvas.button(label ?? action[0], action[1]) : html``
  }
  const frame = { ...canvas, button }

  async function drawWith<View extends LoadingView | FailedView>(
    view: View,
    builtIn: (view: View) => Html,
    custom: ((view: View, context: typeof c) => unknown) | undefined,
  ): Promise<string> {
    if (!custom) return String(await builtIn(view))
    try {
      const drawn = await custom(view, c)
      if (drawn === undefined || drawn === null) throw new TypeError('The view returned nothing')
      const response = drawn instanceof Response ? drawn : await c.html(drawn as string)
      const { before, body, after } = splitDocument(await response.text())
      return String(await html`${raw(before + body)}${!hasButton && button()}${raw(after)}`)
    } catch (err) {
      core.warn({ err, job: definition.name }, 'A custom view failed, so the built-in one is shown')
      return String(await builtIn(view))
    }
  }

  if (situation !== 'waiting') return drawWith(failedView(frame, situation, record), failedCard, page.failed)
  if (!record) throw new Error('A waiting page needs its Worker')
  const position = record.state === 'queued' ? await core.runs.position(record) : undefined
  return drawWith(loadingView(frame, record, position), loadingCard, page.loading)
}
