// What the server has written into the loading page for its script: see `pageBody` in loading/document.ts.

/** Its content is the card that is shown after a download. */
export const stateElement = (): HTMLTemplateElement =>
  document.getElementById('hono-worker') as HTMLTemplateElement

interface PageState {
  /** The runs that the page follows, as `formatRuns` wrote them. */
  ids: string
  /** The revision that is shown. Empty when there is nothing to wait for. */
  seen: string
  retryAfter: string
  longestPause: string
  headline: string
  finished: string
  reconnecting: string
  tooMany: string
  downloaded: string
  downloadAgain: string
}

/** Each poll replaces the element, so this is read anew every time. */
export const pageState = (): PageState => stateElement().dataset as DOMStringMap & PageState

/** A pause of `time` milliseconds, or less if the server would by then take the page to have left. */
export const allowedPause = (time: number): number => Math.min(time, Number(pageState().longestPause) || time)

export const pageUrl = (): string => location.href.replace(/#.*/s, '')
