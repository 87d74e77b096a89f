// When a waiting client is to ask again. `abandonAfter` runs from then, so the client and its Worker are told the same.
import type { JobRequest } from '../job-request.js'
import type { PendingResponse } from './pending-response.js'

const SHORTEST_PAUSE = 1000
const LONGEST_PAUSE = 20_000

export const mayBeAbandoned = ({ route }: JobRequest): boolean =>
  route.definition.settings.abandonAfter < Infinity

/**
 * The longest that a page's script may go without a poll. A tab is hidden for a moment as it closes, so with the usual
 * pause of a hidden tab, a short `abandonAfter` would stop the work far later than it says.
 */
export const longestPause = ({ route }: JobRequest): number =>
  Math.round(Math.min(Math.max(route.definition.settings.abandonAfter / 2, SHORTEST_PAUSE), LONGEST_PAUSE))

/** The client counts as still there for the next `time` milliseconds. */
export async function expectPollIn(
  { route }: JobRequest,
  { record }: Pick<PendingResponse, 'record'>,
  time: number,
): Promise<void> {
  if (record) await route.core.demand.askedFor(record, time)
}
