// Begins attempts on the Workers whose turn it is.
import { type Cap, Room } from '../caps.js'
import * as lifecycle from '../lifecycle.js'
import type { Claimed, ClaimRequest, Store } from '../store.js'
import type { Connection } from './connection.js'
import { rounds } from './lines.js'
import type { PlaceKeeper } from './places.js'
import type { Line, Queue } from './queue.js'
import type { Row } from './schema.js'
import type { Updates } from './update.js'

export function claimer(
  connection: Connection,
  queue: Queue,
  places: PlaceKeeper,
  updates: Updates,
): Store['claim'] {
  const { tx, host } = connection
  const inRound = rounds(connection, queue)

  function claimInTurn(request: ClaimRequest, room: Room | undefined, now: number): Claimed {
    const records: Row[] = []
    let { suspect, background } = request
    let blockedBy: Cap | undefined
    /** A line that has two turns in a row is the only one, so the rest of the claim is read at once. */
    let readAhead: Row[] = []

    function headOf(line: Line): Row | undefined {
      if (room?.leftIn(line.scope) === 0) {
        blockedBy = 'maxRunningPerScope'
        return undefined
      }
      const last = records.at(-1)
      const isAlone = last?.scope === line.scope && last.background === line.background
      if (!isAlone || readAhead.length === 0 || lifecycle.isSuspect(last))
        readAhead = queue.front(line, isAlone ? request.limit - records.length : 1, suspect, now)
      return readAhead.shift()
    }

    inRound(request.name, (round) => {
      while (records.length < request.limit && room?.left !== 0) {
        const row = round.next(background > 0, headOf)
        if (!row) return
        records.push(updates.advance(row, lifecycle.claimed(row, host.runner, now)))
        room?.take(row.scope)
        suspect &&= !lifecycle.isSuspect(row)
        if (row.background) background--
      }
    })
    return { records, blockedBy: room?.refusal() ?? blockedBy }
  }

  function claim(request: ClaimRequest): Claimed {
    const { name, limit, caps } = request
    const now = Date.now()
    queue.admit(name, now)
    const room = caps && new Room(places.under(name, caps, now), caps)
    const { records, blockedBy } = claimInTurn(request, room, now)
    if (caps?.rate) places.begun(name, records.length, caps.rate.per, now)
    if (records.length === limit) return { records }

    const nextAt = queue.nextAt(name)
    if (!blockedBy || !queue.hasLines(name)) return { records, nextAt }
    places.refused(name)
    return { records, blockedBy, nextAt }
  }

  return async (request) => {
    const firstAt = (): number | undefined => (queue.hasLines(request.name) ? 0 : queue.nextAt(request.name))
    // Reading first keeps an idle runner from taking the write lock whenever a sibling commits.
    const nextAt = tx.hasWrites ? 0 : await tx.snapshot(firstAt)
    if (nextAt === undefined || nextAt > Date.now()) return { records: [], nextAt }
    return tx.write(() => claim(request))
  }
}
