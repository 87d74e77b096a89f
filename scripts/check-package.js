// node scripts/check-package.js [name …]: installs the package into empty projects, and uses it there.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { onDevServers } from './package-checks/dev-servers.js'
import { onNode24, onThisNode, withPnpm } from './package-checks/node.js'
import { cleanUp, root, scratch } from './package-checks/project.js'
import { onBunAndDeno } from './package-checks/runtimes.js'
import { installTools } from './package-checks/tools.js'

const CHECKS = {
  'dev-servers': onDevServers,
  'bun-and-deno': onBunAndDeno,
  pnpm: withPnpm,
  'node-24': onNode24,
  'this-node': onThisNode,
}

try {
  const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(CHECKS)
  const unknown = names.find((name) => !CHECKS[name])
  if (unknown) throw new Error(`Unknown check ${unknown}. There are ${Object.keys(CHECKS).join(', ')}.`)

  const packed = execFileSync('npm', ['pack', '--silent', '--pack-destination', scratch], {
    cwd: root,
    encoding: 'utf8',
  })
  const tarball = join(scratch, packed.trim().split('\n').at(-1))
  const tools = installTools()
  for (const name of names) await CHECKS[name](tarball, tools)
} finally {
  await cleanUp()
}
