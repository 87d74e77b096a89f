// What the jobs saw, written past the library. One append is one line, so the file is in order of time.
import { appendFileSync, readFileSync } from 'node:fs'

export const note = (file, entry) => appendFileSync(file, `\n${JSON.stringify({ ...entry, at: Date.now() })}`)

/** A kill may cut a line short. Its process did nothing after that, so the line is left out. */
export const readJournal = (file) =>
  readFileSync(file, 'utf8')
    .split('\n')
    .filter((line) => line.endsWith('}'))
    .map((line) => JSON.parse(line))

export function groupBy(entries, keyOf) {
  const groups = new Map()
  for (const entry of entries) {
    const key = keyOf(entry)
    if (!groups.has(key)) groups.set(key, [])
    groups.get(key).push(entry)
  }
  return groups
}

export const ofType = (entries, type) => entries.filter((entry) => entry.type === type)
