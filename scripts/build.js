// Builds dist/. Migrations and browser assets become modules first, so that the package reads none
// of its own files at run time and survives being bundled into an app.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { readMigrationFiles } from 'drizzle-orm/migrator'
import { buildSync } from 'esbuild'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

const read = (path) => readFileSync(path, 'utf8')

function embed(path, name, value) {
  const header = '// Written by scripts/build.js.'
  writeFileSync(path, `${header}\nexport const ${name} = ${JSON.stringify(value, null, 2)}\n`)
}

const ASSETS = {
  'page.js': 'views/browser/loading-page.ts',
  'page.css': 'views/loading/page.css',
  'panel.css': 'views/loading/panel.css',
  'dashboard.js': 'views/browser/dashboard.ts',
  'dashboard.css': 'views/dashboard/styles/index.css',
}

function asset(file) {
  const options = { bundle: true, minify: true, write: false, target: 'es2022' }
  let body = buildSync({ entryPoints: [file], ...options }).outputFiles[0].text
  // The function keeps our htmx from replacing one that the page already has.
  if (file.endsWith('.ts')) body = `(()=>{${read('node_modules/htmx.org/dist/htmx.min.js')};${body}})()`
  return { body, version: createHash('sha256').update(body).digest('hex').slice(0, 10) }
}

const migrations = readMigrationFiles({ migrationsFolder: 'drizzle' })
embed(
  'src/engine/sqlite/migrations.generated.ts',
  'migrations',
  migrations.map(({ sql }) => sql),
)
embed(
  'src/engine/postgres/migrations.generated.ts',
  'migrations',
  readMigrationFiles({ migrationsFolder: 'drizzle/postgres' }).map(({ sql }) => sql.join('')),
)
embed(
  'views/assets.generated.ts',
  'assets',
  Object.fromEntries(Object.entries(ASSETS).map(([name, file]) => [name, asset(file)])),
)

rmSync('dist', { recursive: true, force: true })
try {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--project', 'tsconfig.build.json'], {
    stdio: 'inherit',
  })
} catch {
  process.exit(1)
}
chmodSync('dist/src/cli.js', 0o755)
