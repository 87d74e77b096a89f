import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { onTestFinished } from 'vitest'

export const read = (path) => readFileSync(path, 'utf8')

/** Writes out each page's TypeScript samples. One that begins with `// name.ts` gets that name. */
export function extract(pages) {
  // Inside the package, so that 'hono-worker' resolves to the build.
  mkdirSync('.data', { recursive: true })
  const root = mkdtempSync('.data/samples-')
  onTestFinished(() => rmSync(root, { recursive: true }))
  return pages.flatMap((page) =>
    [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].map(([, source], index) => {
      const file = join(root, page, /^\/\/ (\S+\.ts)\n/.exec(source)?.[1] ?? `sample-${index + 1}.ts`)
      mkdirSync(dirname(file), { recursive: true })
      writeFileSync(file, source)
      return file
    }),
  )
}
