import type { Html } from '../html.js'
import type { Text } from './text.js'

/** A step that has a `label`. It is `stopped` if its attempt ended while it was running. */
export interface StepView {
  label: string
  state: 'running' | 'done' | 'failed' | 'stopped'
  /** Milliseconds that it took, or has taken so far. */
  elapsed: number
}

/** What the built-in views get beside the view that an app's own gets. */
export interface CardExtras {
  /** How many labelled steps there are before and after those in the view. */
  stepsBefore: number
  stepsAfter: number
  pace?: { worked: number; usual: number }
  overdue?: boolean
  startsIn?: number
}

interface CommonView {
  /** The labelled steps, in the order that they began: 100 at most, around the one that is running. */
  steps: StepView[]
  /** What the job has written, as an element that grows by itself. It is hidden while it is empty. */
  output: Html
  title: string
  image: string | undefined
  /** The view is going into an htmx element on one of the app's pages. */
  panel: boolean
  /** The wording in force. */
  text: Text
  /** Cancel, Retry, Start again or Back to the form, whichever applies, wired up. A view that never calls this gets it appended. */
  button(label?: string): Html
}

/** What the `loading` option is given. Strings are plain text, for the view to escape. */
export interface LoadingView extends CommonView {
  /** The Worker's id. */
  id: string
  state: 'queued' | 'delayed' | 'retrying' | 'running'
  /** The state in words, or the job's message. */
  status: string
  message: string | undefined
  done: number | undefined
  total: number | undefined
  /** 0 to 100, when both `done` and `total` are known. */
  percent: number | undefined
  /** Milliseconds so far. */
  elapsed: number
  /** `elapsed` as an element that ticks by itself. */
  clock: Html
  /** Milliseconds left, once that can be estimated. */
  remaining: number | undefined
  /** The place in the queue, from 1. */
  position: number | undefined
  /** For a delay or a retry that is not due yet. */
  startsAt: Date | undefined
  attempt: number
}

/** What the `failed` option is given. Strings are plain text, for the view to escape. */
export interface FailedView extends CommonView {
  /** The Worker's id, if there is one. The dashboard can look it up. */
  id: string | undefined
  reason: 'failed' | 'cancelled' | 'missing' | 'tooLarge' | 'tooMany' | 'unavailable'
  /** The reason in words, as a heading and a sentence. */
  status: string
  detail: string
  /** What the job threw. The built-in view never shows it, as it may hold internal details. */
  error: { name: string; message: string } | undefined
}
