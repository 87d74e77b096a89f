// Large values. Each chunk is a statement of its own, so memory stays flat.
import { CHUNK_SIZE, STAGED_KEPT } from '../chunks.js'
import type { Store } from '../store.js'
import type { Database } from './database.js'

export const chunksIn = (
  database: Database,
): Pick<Store, 'putChunk' | 'readChunk' | 'retainChunks' | 'unstageChunks'> => ({
  putChunk({ id, offset, data }, owner) {
    const { attempt, ...options } = owner ?? { attempt: undefined, kind: 'input', keptFor: STAGED_KEPT }
    const args = {
      id,
      offset,
      ...options,
      owner: attempt?.id,
      token: attempt?.token ?? '',
    }
    return database.txOrPool.call('put_chunk', args, data)
  },

  async readChunk(id, offset) {
    const text = await database.txOrPool.callForText('read_chunk', { id, offset, enough: CHUNK_SIZE / 2 })
    return text === null ? undefined : Buffer.from(text, 'base64')
  },

  async retainChunks(id, duration) {
    // The app's transaction would keep the row locked until it ends, and its pool may have no other connection.
    await (database.tx ? database.session : database.pool).rows(
      'update our.large_values set read_until = greatest(read_until, our.now_ms() + :duration::numeric) where id = :id returning 1',
      { id, duration },
    )
  },

  async unstageChunks(id) {
    await database.txOrPool.rows(
      'update our.large_values set remove_at = our.now_ms() where id = :id and worker is null returning 1',
      { id },
    )
  },
})
