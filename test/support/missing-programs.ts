import { missingPrograms, PROGRAMS } from '../../scripts/programs.js'

// Each project loads this module anew.
const REPORTED = Symbol.for('hono-worker.skips-reported')

/** Says, after the results, which suites were skipped and how to get them. In CI a skip is a failure. */
export function setup() {
  const lines = missingPrograms()
    .filter((name) => PROGRAMS[name].suites)
    .map((name) => {
      const { suites, commands, debian, setting } = PROGRAMS[name]
      return `The ${suites} tests are skipped: install ${commands[0]} (Debian: apt-get install ${debian}), or set ${setting}.`
    })
  if (lines.length > 0 && process.env.CI === 'true')
    throw new Error(`${lines.join('\n')}\nCI may skip nothing.`)
  return () => {
    if (!globalThis[REPORTED]) for (const line of lines) console.warn(line)
    globalThis[REPORTED] = true
  }
}
