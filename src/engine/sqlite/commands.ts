// Prepared statements for the hot paths.
import { type Column, getTableColumns, is, Param, Placeholder, type Query, sql } from 'drizzle-orm'
import type { SQLiteTable } from 'drizzle-orm/sqlite-core'
import type { Client } from './driver.js'

type Values = Record<string, unknown>

/** A placeholder of the same name for each column, as the values of an insert or an update. */
export const placeholders = <Row>(names: string[]): Row =>
  Object.fromEntries(names.map((name) => [name, sql.placeholder(name)])) as Row

/** The placeholder `limit`. If it stood bare in a `LIMIT`, SQLite would plan the query anew at each call. */
export const boundLimit = sql`+${sql.placeholder('limit')}` as unknown as Placeholder

export interface Statement<Row> {
  run(values: object): { changes: number; lastInsertRowid: number | bigint }
  get(values: object): Row | undefined
  all(values: object): Row[]
}

/**
 * Prepares a drizzle query for a hot path. drizzle's own `prepare()` inspects the class of every
 * parameter and column on each call, which costs more than SQLite's work; this does so once.
 * `selected` is what the query selects, if that is not all of `table`.
 */
export function compile<Table extends SQLiteTable>(
  client: Client,
  table: Table,
  query: { toSQL(): Query },
  selected: Record<string, Column> = getTableColumns(table),
): Statement<Table['$inferSelect']> {
  const { sql: source, params } = query.toSQL()
  const statement = client.prepare<unknown[], unknown[]>(source)
  if (statement.reader) statement.raw()
  const binders = params.map(binder)
  const bind = (values: object): unknown[] => binders.map((one) => one(values as Values))

  const columns: [string, Column][] = Object.entries(selected)
  // Records are copies of one object, so that V8 gives them one fast shape.
  const blank = Object.fromEntries(columns.map(([name]) => [name, null]))
  const toRow = (cells: unknown[]): Table['$inferSelect'] => {
    const row: Values = { ...blank }
    let index = 0
    for (const [name, column] of columns) {
      const cell = cells[index++]
      if (cell !== null) row[name] = column.mapFromDriverValue(cell)
    }
    return row
  }

  return {
    run: (values) => statement.run(bind(values)),
    all: (values) => statement.all(bind(values)).map(toRow),
    get(values) {
      const cells = statement.get(bind(values))
      return cells && toRow(cells)
    },
  }
}

function binder(param: unknown): (values: Values) => unknown {
  if (is(param, Placeholder)) return (values) => values[param.name]
  if (!is(param, Param) || !is(param.value, Placeholder)) return () => param
  const { name } = param.value
  return (values) => (values[name] === null ? null : param.encoder.mapToDriverValue(values[name]))
}

/** Gives a function that prepares one statement for each set of columns, when it first meets that set. */
export function byColumns<Row>(
  prepare: (names: string[]) => Statement<Row>,
): (values: object) => Statement<Row> {
  const statements = new Map<string, Statement<Row>>()
  return (values) => {
    const names = Object.keys(values)
    const shape = names.join()
    const known = statements.get(shape)
    if (known) return known
    const statement = prepare(names)
    statements.set(shape, statement)
    return statement
  }
}
