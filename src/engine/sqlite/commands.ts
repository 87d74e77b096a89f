// Prepared statements, and the pieces of queries that they share.
import { and, Column, eq, is, Param, Placeholder, type Query, type SQL, sql } from 'drizzle-orm'
import type { SQLiteTable } from 'drizzle-orm/sqlite-core'
import type { Client } from './driver.js'

type Values = Record<string, unknown>

/** A statement is given its placeholders' values by name. */
export const given = sql.placeholder

/** A placeholder of the same name for each column, as the values of an insert or an update. */
export const placeholders = (...names: string[]): never =>
  Object.fromEntries(names.map((name) => [name, given(name)])) as never

/** Each of these columns equals the placeholder of its name. */
export const matching = <Table extends SQLiteTable>(table: Table, ...names: (keyof Table & string)[]): SQL =>
  and(...names.map((name) => eq(table[name] as Column, given(name)))) as SQL

/** The placeholder `limit`. If it stood bare in a `LIMIT`, SQLite would plan the query anew at each call. */
export const boundLimit = sql`+${given('limit')}` as unknown as Placeholder

export interface Statement<Row = never> {
  run(values?: object): { changes: number; lastInsertRowid: number | bigint }
  get(values?: object): Row | undefined
  all(values?: object): Row[]
}

export type Prepare = <Row = never>(query: {
  toSQL(): Query
  _: { result?: unknown } & ({ result: Row[] } | { selectedFields?: never })
}) => Statement<Row>

/**
 * drizzle's own `prepare()` inspects the class of every parameter and column on each call, which costs more than
 * SQLite's work. This does so once.
 */
export const preparer =
  (client: Client): Prepare =>
  (query) => {
    const { sql: source, params } = query.toSQL()
    const statement = client.prepare<unknown[], unknown[]>(source)
    const binders = params.map(binder)
    const bind = (values: object = {}): unknown[] => binders.map((one) => one(values as Values))
    const toRow = statement.reader ? rowMaker(Object(query._).selectedFields) : Object
    if (statement.reader) statement.raw()
    return {
      run: (values) => statement.run(...bind(values)),
      all: (values) => statement.all(...bind(values)).map(toRow),
      get(values) {
        const cells = statement.get(...bind(values))
        return cells && toRow(cells)
      },
    }
  }

function binder(param: unknown): (values: Values) => unknown {
  if (is(param, Placeholder)) {
    const { name } = param
    return ({ [name]: value }) => (typeof value === 'boolean' ? Number(value) : value)
  }
  if (!is(param, Param) || !is(param.value, Placeholder)) return () => param
  const { name } = param.value
  return ({ [name]: value }) => (value === null ? null : param.encoder.mapToDriverValue(value))
}

function rowMaker(fields: Values): (cells: unknown[]) => never {
  const names = Object.keys(fields)
  const columns = Object.values(fields).map((field) => (is(field, Column) ? field : undefined))
  // V8 makes a slow object of one that is given many fields by name, and is quick to copy only a few shapes.
  const blank = names.length > 12 && Object.fromEntries(names.map((name) => [name, null]))
  return (cells) => {
    const row: Values = blank ? { ...blank } : {}
    for (let index = 0; index < cells.length; index++) {
      const cell = cells[index]
      const column = columns[index]
      row[names[index] as string] = column && cell !== null ? column.mapFromDriverValue(cell) : cell
    }
    return row as never
  }
}

/** Gives a function that prepares one statement for each set of columns, when it first meets that set. */
export function byColumns<Row>(
  prepare: (names: never[]) => Statement<Row>,
): (values: object) => Statement<Row> {
  const statements = new Map<string, Statement<Row>>()
  return (values) => {
    const names = Object.keys(values)
    const shape = names.join()
    if (!statements.has(shape)) statements.set(shape, prepare(names as never[]))
    return statements.get(shape) as Statement<Row>
  }
}
