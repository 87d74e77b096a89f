import type { WorkerState } from '../../src/engine/record.js'

export type View = 'overview' | 'workers' | 'worker' | 'runners' | 'schedules'

export type Range = '1h' | '24h' | '7d'

export type Action = 'cancel' | 'retry' | 'reset'

/** What a URL of the dashboard asks to see. */
export interface Place {
  view: View
  name?: string
  state?: WorkerState
  cursor?: string
  range?: Range
  id?: string
}

/**
 * Every URL is a bare query. It keeps whatever path the browser has, so no mount path, trailing slash
 * or stripped prefix can break it.
 */
export function link(place: Partial<Place>, more?: Record<string, string>): string {
  const given = Object.entries({ ...place, ...more }).filter(([, value]) => value !== undefined)
  return `?${new URLSearchParams(given)}`
}
