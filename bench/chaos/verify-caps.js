import { groupBy, ofType } from './journal.js'
import { CAPS } from './workload.js'

/** Times are whole milliseconds, which each process and the database round for themselves. */
const ROUNDING = 2

/** Gives how near each cap came to being passed, which shows whether the run put it to the test. */
export function verifyCaps(journal, violations) {
  const figures = {}
  const held = heldPlaces(journal)
  for (const [job, { maxRunning, maxRunningPerScope, rate }] of Object.entries(CAPS)) {
    const places = held.filter((place) => place.job === job)
    const scopes = [...groupBy(places, (place) => place.scope).values()]
    const starts = ofType(journal, 'started').filter((entry) => entry.job === job)
    for (const [cap, limit, groups] of [
      ['maxRunning', maxRunning, overlaps(places)],
      ['maxRunningPerScope', maxRunningPerScope, scopes.flatMap(overlaps)],
      ['rate', rate.limit, spans(starts, rate.per)],
    ]) {
      figures[`times that ${cap} of the ${job} job was reached`] = groups.filter(
        ({ length }) => length === limit,
      ).length
      for (const attempts of new Set(groups.filter(({ length }) => length > limit).map(namesOf))) {
        violations.push(`The ${job} job passed its ${cap} of ${limit}, with the attempts ${attempts}`)
      }
    }
  }
  return figures
}

/**
 * The stretches of the journal in which an attempt surely had a place. A killed attempt notes no end, and a frozen one
 * goes on for a moment after it has lost its place. But a step is stored only for the attempt that holds the Worker.
 * So a stretch lasts from an attempt's first line, or the end of its wait, to the last value that it made and stored.
 */
function heldPlaces(journal) {
  const stored = new Set(ofType(journal, 'got').map(({ value }) => value))
  const latest = new Map()
  const places = []
  for (const [line, { type, n, attempt, job, scope, value }] of journal.entries()) {
    const key = `${n}#${attempt}`
    if (type === 'began' || type === 'received') {
      const place = { job, scope, ...latest.get(key), n, attempt, from: line, to: undefined }
      latest.set(key, place)
      places.push(place)
    } else if (type === 'made' && stored.has(value)) latest.get(key).to = line
  }
  return places.filter(({ to }) => to !== undefined)
}

const namesOf = (attempts) => attempts.map(({ n, id, attempt }) => `${n ?? id}#${attempt}`).join(', ')

/** For each place, those that were held as it was taken. */
const overlaps = (places) =>
  places.map(({ from }) => places.filter((other) => other.from <= from && from < other.to))

/**
 * For each attempt, those that surely began within `per` from it. An attempt begins between its `startedAt` and the
 * time at which its process notes that, and a freeze may come between the two.
 */
const spans = (starts, per) =>
  starts.map(({ startedAt }) =>
    starts.filter((other) => other.startedAt >= startedAt && other.at < startedAt + per - ROUNDING),
  )
