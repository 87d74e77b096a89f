// The other runtimes and package managers that the checks use.
import { symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { chosenBy, onPath } from '../programs.js'
import { project } from './project.js'

/** Node's makers publish no build on npm, so it comes from conda-forge where the machine has none. */
function node24({ cwd, run }) {
  const chosen = chosenBy('NODE_24_PATH')
  if (chosen) return resolve(chosen)
  if (process.version.startsWith('v24.')) return process.execPath
  if (!onPath(['micromamba'])) {
    throw new Error(
      'The package checks need Node 24. Set NODE_24_PATH to its program, or install micromamba.',
    )
  }
  const prefix = join(cwd, 'node-24')
  const channel = ['--override-channels', '--channel', 'conda-forge']
  run('micromamba', 'create', '--yes', '--quiet', '--prefix', prefix, ...channel, 'nodejs=24')
  return join(prefix, 'bin/node')
}

/** Gives a folder that holds Node 24, Bun, Deno and pnpm. */
export function installTools() {
  const tools = project('tools')
  const node = node24(tools)
  tools.install('bun', 'deno', 'pnpm')
  const bin = join(tools.cwd, 'node_modules/.bin')
  symlinkSync(node, join(bin, 'node'))
  return bin
}
