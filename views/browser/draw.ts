// Changes what the loading page shows: at each update, and between updates as time passes.
import { formatClock, formatTabTitle } from '../format.js'
import { estimatedShare } from '../loading/estimated-progress.js'
import { placeOutput } from './output.js'
import { pageState } from './page-state.js'

// Left on, htmx would take over Back and Forward.
htmx.config.history = false
// The hx- attributes of a custom view are for the app's own htmx. Ours would send each request again.
htmx.registerExtension('hono-worker', { htmx_before_process: () => false })

/** A custom document has a title of its own, to which the server has added nothing. */
const title = document.querySelector('title')?.dataset.title ?? document.title
const isDefault = !!document.querySelector('title[data-default]')
let drawnAt = performance.now()

export function showHeadline(finished = false): void {
  const state = pageState()
  const isOver = finished || !state.seen
  document.title = formatTabTitle(
    finished ? state.finished : state.headline,
    isOver && isDefault ? '' : title,
  )
}

/** htmx morphs the new body into the page, which keeps focus and animations. */
export async function draw(body: string): Promise<void> {
  await htmx.swap({
    text: body,
    sourceElement: document.body,
    target: document.body,
    swap: 'innerMorph ignoreTitle:true settle:0ms',
  })
  drawnAt = performance.now()
  placeOutput()
  showHeadline()
}

export function notify(message: string): void {
  document.getElementById('hono-worker-notice')?.replaceChildren(message)
}

/** Moves the clocks, and the bar of a job that reports nothing. */
export function tick(): void {
  const passed = performance.now() - drawnAt
  for (const clock of document.querySelectorAll<HTMLElement>('[data-hono-worker-elapsed]')) {
    clock.textContent = formatClock(Number(clock.dataset.honoWorkerElapsed) + passed)
  }
  for (const bar of document.querySelectorAll<HTMLProgressElement>('progress[data-usual]')) {
    bar.value = estimatedShare({
      worked: Number(bar.dataset.worked) + passed,
      usual: Number(bar.dataset.usual),
    })
  }
}
