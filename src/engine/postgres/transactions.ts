// Sends statements through an open transaction of the app's, whichever library that belongs to.
import { sql } from 'drizzle-orm'
import { limited } from '../../support/pending-work.js'
import type { Send, Statement } from './commands.js'

type Query = (text: string, values: Statement['values']) => PromiseLike<unknown>

const senders = new WeakMap<object, Send>()

function queryThrough(given: unknown): Query {
  const tx = Object(given)
  const has = (name: string): boolean => typeof tx[name] === 'function'
  // A pool would commit the start at once, on some other connection.
  const isPool = (it: object): boolean => 'totalCount' in it || ('reserve' in it && !('savepoint' in it))
  if (isPool(tx) || (!has('rollback') && isPool(Object(tx.$client))))
    throw new TypeError('start(): option "tx" must be an open transaction, but is a whole pool or database')
  // postgres.js
  if (has('unsafe')) return (text, values) => tx.unsafe(text, values)
  // Drizzle
  if (has('execute') && has('select')) {
    return (text, values) =>
      tx.execute(
        sql.join(
          text
            .split(/\$(\d)/)
            .map((part, index) => (index % 2 ? sql.param(values[Number(part) - 1]) : sql.raw(part))),
        ),
      )
  }
  // pg, and whatever is made to look like it
  if (has('query')) return (text, values) => tx.query(text, values)
  throw new TypeError(
    'start(): option "tx" must be a transaction of pg, postgres.js or Drizzle, or have a method query(text, values)',
  )
}

/** An error is passed on as it is, since the app may look at its code to decide on a retry. */
export function senderThrough(tx: unknown): Send {
  const query = queryThrough(tx)
  const send =
    senders.get(tx as object) ??
    // A connection takes one statement at a time.
    limited(1, async ({ text, values }: Statement) => {
      const result = Object(await query(text, values))
      return (result.rows ?? result)[0].answer
    })
  senders.set(tx as object, send)
  return send
}
