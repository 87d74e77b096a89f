// What the jobs saw, written past the library. One append is one line, so the file is in order of time.
import { appendFileSync, readFileSync } from 'node:fs'

export const note = (file, entry) => appendFileSync(file, `\n${JSON.stringify(entry)}`)

/** A kill may cut a line short. Its process did nothing after that, so the line is left out. */
export const readJournal = (file) =>
  readFileSync(file, 'utf8')
    .split('\n')
    .filter((line) => line.endsWith('}'))
    .map((line) => JSON.parse(line))
