// drizzle's migrator takes no lock and needs the right to create, even when nothing is missing. This applies the same
// generated files as one statement, which `hono-worker sql` prints too.
import type { Client } from 'pg'
import { rule } from '../../support/check-options.js'
import { SetupError } from '../servers.js'
import { migrations } from './migrations.generated.js'

export const DEFAULT_SCHEMA = 'hono_worker'

export const SCHEMA_RULE = rule(
  '1 to 63 letters, digits, _ and -, which do not start with pg_',
  (value) => typeof value === 'string' && /^(?!pg_)[\w-]{1,63}$/.test(value),
)

const LEDGER = 'hono_worker_migrations'

/** It applies only what is missing, all or nothing, and any number of processes may run it at once. */
export function migrationSql(schema: string): string {
  const steps = migrations.map(
    (statements, index) => `if not exists (select from ${LEDGER} where version = ${index + 1}) then
${statements.trim()}
insert into ${LEDGER} values (${index + 1});
end if;`,
  )
  return `do $hono_worker$
declare callers_path text := current_setting('search_path');
begin
perform pg_advisory_xact_lock(hashtext('${schema}'), 2);
if not exists (select from pg_namespace where nspname = '${schema}') then create schema "${schema}"; end if;
perform set_config('search_path', '"${schema}", pg_temp', true);
if not exists (select from pg_tables where schemaname = '${schema}' and tablename = '${LEDGER}') then
create table ${LEDGER} (version integer primary key, applied_at timestamptz not null default now());
end if;

${steps.join('\n\n')}

perform set_config('search_path', callers_path, true);
end $hono_worker$;`
}

/** Throws unless the schema is then the one that this version needs. */
export async function prepareSchema(client: Client, schema: string, migrate: boolean): Promise<void> {
  const ask = async (query: string): Promise<string> =>
    (await client.query(`select (${query})::text as a`)).rows[0].a
  const refuse = (fault: string, cause?: Error): never => {
    throw new SetupError(`hono-worker cannot use the schema "${schema}": ${fault}`, { cause })
  }
  const advice = `Have its owner run what "npx hono-worker sql${schema === DEFAULT_SCHEMA ? '' : ` --schema ${schema}`}" prints`
  // A fault of the connection has no code, or one of the classes 08 and 57.
  const explain = (what: string) => (error: Error & { code?: string }) =>
    /^[2-4]\w{4}$/.test(error.code ?? '') ? refuse(`${what} (${error.message})`) : Promise.reject(error)

  const hasLedger = await ask(
    `select 1 from pg_tables where schemaname = '${schema}' and tablename = '${LEDGER}'`,
  )
  const versionQuery = `select max(version) from "${schema}".${LEDGER}`
  const version = Number(hasLedger && (await ask(versionQuery).catch(explain('this role may not read it'))))
  if (version === migrations.length) return
  if (version > migrations.length)
    refuse(`it has format ${version}, and this version reads up to ${migrations.length}. Upgrade hono-worker`)
  if (!migrate)
    refuse(`it has had ${version} of ${migrations.length} migrations, and migrate is false. ${advice}`)
  if (Number(await ask("current_setting('server_version_num')")) < 140_000)
    refuse('it needs Postgres 14 or later')
  const encoding = await ask("current_setting('server_encoding')")
  if (encoding !== 'UTF8') refuse(`the database's encoding is ${encoding}, and has to be UTF8`)
  await client
    .query(`set transaction isolation level read committed; ${migrationSql(schema)}`)
    .catch(explain(`the migration failed. ${advice}, and set migrate: false`))
}
