// The process that moves a schedule's `nextAt` on is the one that fires the tick.
import type { ScheduleInfo } from '../queries.js'
import type { Store } from '../store.js'
import type { Commands } from './commands.js'

type Row = { info: ScheduleInfo }

export const schedulesIn = (pool: Commands): Pick<Store, 'advanceTick' | 'nextTick' | 'schedules'> => ({
  advanceTick: (tick) => pool.call('advance_tick', tick),
  nextTick: async (id) =>
    (await pool.rows<Row>('select info from our.schedules where id = :id', { id }))[0]?.info.nextAt ?? 0,
  schedules: async () => (await pool.rows<Row>('select info from our.schedules')).map(({ info }) => info),
})
