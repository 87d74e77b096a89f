/** Every word that the built-in views show. Names in braces are filled in. */
export const DEFAULT_TEXT = {
  /** The page's language, which also formats its numbers and times. */
  lang: 'en',
  dir: 'ltr',
  title: 'Getting your page ready',
  panelTitle: 'Getting this ready',
  running: 'Working on it',
  queued: 'Waiting to start',
  position: 'Waiting to start: number {position} in the queue',
  delayed: 'Starts {when}, on {date}',
  retrying: 'Retrying: attempt {attempt}',
  count: '{done} of {total}',
  elapsed: 'Elapsed',
  remaining: 'About {time} left',
  startsIn: 'Starts in about {time}',
  overdue: 'Taking longer than usual',
  output: 'Output',
  stepsBefore: 'Earlier steps: {count}',
  stepsAfter: 'Further steps: {count}',
  stepDone: 'Done',
  stepRunning: 'In progress',
  stepFailed: 'Failed',
  stepStopped: 'Stopped',
  hint: 'This page will update by itself.',
  reconnecting: 'Connection lost. Reconnecting…',
  finished: 'Finished',
  downloaded: 'Your download has started.',
  ready: 'Your file is ready',
  download: 'Download',
  downloadAgain: 'Download again',
  cancel: 'Cancel',
  retry: 'Retry',
  restart: 'Start again',
  back: 'Back to the form',
  failed: 'Something went wrong',
  failedDetail: 'This could not be finished.',
  interruptedDetail:
    'The server stopped before this was finished. Check what was done before you send it again.',
  failedAt: 'It stopped at “{step}”.',
  reference: 'Reference',
  notRecognised:
    'The server takes each request from this page for a new visit. If cookies are blocked for this site, allow them and try again.',
  cancelled: 'Cancelled',
  cancelledDetail: 'This was stopped before it finished.',
  missing: 'Not found',
  missingDetail: 'This result does not exist, or it has expired.',
  tooLarge: 'Too large',
  tooLargeDetail: 'This request is larger than the server accepts.',
  tooMany: 'Your earlier request is still running',
  tooManyDetail: 'This one will start by itself when its turn comes.',
  unavailable: 'Not available right now',
  unavailableDetail: 'Trying again in a moment.',
  refusedDetail: 'Nothing has been done with this request. Please send it again later.',
}

export type Text = typeof DEFAULT_TEXT

export const fill = (template: string, values: Record<string, string>): string =>
  template.replace(/\{(\w+)\}/g, (whole, name: string) =>
    Object.hasOwn(values, name) ? `${values[name]}` : whole,
  )
