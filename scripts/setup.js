// Makes a fresh clone ready: installs packages and builds. With --programs, also gets what the tests need.
import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { missingPrograms, onPath, PROGRAMS } from './programs.js'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

const run = (command, env) =>
  spawnSync(command, { shell: true, stdio: 'inherit', env: { ...process.env, ...env } }).status === 0

function installPrograms() {
  const packages = missingPrograms().map((name) => PROGRAMS[name].debian)
  if (packages.length === 0 || process.getuid?.() !== 0 || !onPath(['apt-get'])) return
  console.log(`Installing ${packages.join(', ')}`)
  run('apt-get update -qq')
  run(`apt-get install -y -qq ${packages.join(' ')}`, { DEBIAN_FRONTEND: 'noninteractive' })
}

const { dependencies, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
const installed = Object.keys({ ...dependencies, ...devDependencies }).every((name) =>
  existsSync(`node_modules/${name}/package.json`),
)

// Installing builds too, through the `prepare` script.
if (!run(installed ? 'node scripts/build.js' : 'npm install --include=dev')) process.exit(1)
if (process.argv.includes('--programs')) installPrograms()
