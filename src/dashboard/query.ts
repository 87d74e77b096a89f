// What a URL asks for. views/dashboard/place.ts writes what this reads.
import { RANGES } from '../../views/dashboard/history.js'
import type { Place, Range, View } from '../../views/dashboard/place.js'
import { STATES } from '../engine/record.js'
import { badLink } from './refusal.js'

const VIEWS: View[] = ['overview', 'workers', 'worker', 'runners', 'schedules']

export function oneOf<T extends string>(
  query: URLSearchParams,
  name: string,
  known: readonly T[],
): T | undefined {
  const value = query.get(name)
  if (value && !known.includes(value as T)) throw badLink(name)
  return (value as T) || undefined
}

export function placeOf(query: URLSearchParams): Place {
  return {
    view: oneOf(query, 'view', VIEWS) ?? 'overview',
    name: query.get('name') || undefined,
    state: oneOf(query, 'state', STATES),
    cursor: query.get('cursor') || undefined,
    range: oneOf(query, 'range', Object.keys(RANGES) as Range[]),
    id: query.get('id')?.trim() || undefined,
  }
}
