import { readFileSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { modifiedAt } from '../../support/hot-reload.js'
import { lateRequire } from '../../support/late-require.js'
import type { Task } from './messages.js'

/** Source names a file as it will be once compiled; run as it is, it has only the TypeScript. */
const sourceOf = (path: string): string | undefined =>
  [
    path,
    path.replace(/\.([cm]?)js$/, '.$1ts'),
    path.replace(/\.js$/, '.tsx'),
    `${path}.ts`,
    `${path}.js`,
  ].find((file) => statSync(file, { throwIfNoEntry: false })?.isFile())

/** Finds a thread job's file and what it takes to load it, or says at start-up why it cannot run. */
export function locateModule(name: string, url: URL): Pick<Task, 'module' | 'loader'> {
  const where = `define() of job "${name}"`
  if (url.protocol !== 'file:') throw new TypeError(`${where}: the URL must be a file: URL, but is ${url}`)

  const path = fileURLToPath(url)
  const file = sourceOf(path)
  if (!file) {
    throw new Error(
      `${where}: ${path} does not exist. If the app is bundled, build that file as an entry of its own.`,
    )
  }
  const module = pathToFileURL(file).href
  if (!/\.[cm]?tsx?$/.test(file)) return { module, loader: undefined }

  // Bun and Deno load any TypeScript by themselves.
  if (process.versions.bun || process.versions.deno) return { module, loader: undefined }

  const native = (process.features as { typescript?: string | false }).typescript && !file.endsWith('x')
  const flags = [...process.execArgv, ...(process.env.NODE_OPTIONS?.split(' ') ?? [])]
  const tsxFlag = flags.find((flag) => /(^|[=\\/])tsx([\\/]|$)/.test(flag))
  if (native && !tsxFlag) return { module, loader: undefined }
  const loader = findTsx([file, ...flags.filter((flag) => flag.startsWith('file:'))])
  if (loader || native) return { module, loader }
  throw new Error(
    `${where}: ${file} is TypeScript, which Node ${process.versions.node} cannot load. ` +
      'Compile it, install tsx, or use Node 22.18 or later.',
  )
}

/** tsx does not carry its hooks over to threads, so each thread registers them through its API. */
function findTsx(places: string[]): string | undefined {
  for (const place of places) {
    try {
      const api = createRequire(place).resolve('tsx/esm/api')
      return pathToFileURL(api.replace(/\.cjs$/, '.mjs')).href
    } catch {}
  }
  return undefined
}

/** Threads load the entry from the installed package, which a bundle cannot stand in for. */
export function locateEntry(name: string): string {
  try {
    return join(
      dirname(lateRequire().resolve('hono-worker/package.json')),
      'dist/src/runner/threads/entry.js',
    )
  } catch (cause) {
    const message = `define() of job "${name}": a thread job needs hono-worker in node_modules, also beside a bundle`
    throw new Error(message, { cause })
  }
}

const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?\s*['"](\.{1,2}\/[^'"]+)['"]/g

/**
 * Changes whenever the file does, or one that it imports by a relative path. Under a dev server, this notices
 * a save of a thread job's code, which is outside the server's graph of modules.
 */
export function moduleVersion(entry: string): string {
  const files = new Set([entry])
  for (const file of files) {
    const source = modifiedAt(file) === undefined ? '' : readFileSync(file, 'utf8')
    for (const [, path = ''] of source.matchAll(RELATIVE_IMPORT)) {
      const imported = sourceOf(resolve(dirname(file), path))
      if (imported) files.add(imported)
    }
  }
  return [...files].map(modifiedAt).join()
}
