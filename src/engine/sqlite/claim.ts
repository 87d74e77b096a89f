// Begins attempts on the Workers at the front of the queue.
import * as lifecycle from '../lifecycle.js'
import type { ClaimRequest, Store } from '../store.js'
import type { Connection } from './connection.js'
import type { Queue } from './queue.js'
import type { Row } from './schema.js'
import type { Updates } from './update.js'

export function claimer({ tx, host }: Connection, queue: Queue, updates: Updates): Store['claim'] {
  function claimDue({ name, limit, suspect }: ClaimRequest): Row[] {
    const claimed: Row[] = []
    for (const row of queue.due(name, limit, suspect)) {
      claimed.push(updates.advance(row, lifecycle.claimed(row, host.runner, Date.now())))
      if (lifecycle.isSuspect(row))
        return claimed.concat(claimDue({ name, limit: limit - claimed.length, suspect: false }))
    }
    return claimed
  }

  return async (request) => {
    const firstAt = (): number | undefined => queue.firstAt(request.name, request.suspect)
    // Reading first keeps an idle runner from taking the write lock whenever a sibling commits.
    const nextAt = tx.hasWrites ? 0 : await tx.read(firstAt)
    if (nextAt === undefined || nextAt > Date.now()) return { records: [], nextAt }
    return tx.write(() => {
      const records = claimDue(request)
      return { records, nextAt: records.length < request.limit ? firstAt() : undefined }
    })
  }
}
