// Deletes Workers. A trigger deletes their steps and tags, and releases their large values.
import { RELEASE_GRACE } from '../chunks.js'
import { HISTORY_KEPT } from '../queries.js'
import type { Store } from '../store.js'
import type { Database } from './database.js'

/** Each batch is a statement of its own, so that no lock is held for long. */
const AT_ONCE = { workers: 200, chunks: 32 }

type Gone = { id: string; name: string }[]

export function removals({ pool, news }: Database): Pick<Store, 'remove' | 'sweep' | 'tidy'> {
  const announce = (gone: Gone): string[] =>
    gone.map(({ id, name }) => {
      news.tell('changed', id)
      news.tell('freed', name)
      return id
    })

  return {
    async remove({ key, family, id }) {
      const where = id === undefined ? 'key = :key or family = :family' : 'id = :id and key = :key'
      // Updates lock their rows in the same order.
      const query = `delete from our.workers
        where id = any(array(select id from our.workers where ${where} order by id for update)) returning id, name`
      return announce(await pool.rows(query, { key, id, family: family ?? key }))
    },

    async sweep(now) {
      const args = { now, grace: RELEASE_GRACE, ...AT_ONCE }
      const { gone, more } = await pool.call<{ gone: Gone; more: boolean }>('sweep', args)
      return { ids: announce(gone), more }
    },

    tidy: (what) => pool.call('tidy', { ...what, now: Date.now(), historySince: Date.now() - HISTORY_KEPT }),
  }
}
