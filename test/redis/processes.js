import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished } from 'vitest'

export const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** Runs Node until the test ends. `output` is all that it has printed. */
export function node(args, { env, cwd = inRepository('') } = {}) {
  const child = spawn(process.execPath, args, { cwd, env: { ...process.env, ...env } })
  const exited = once(child, 'close').then(([code]) => code)
  const self = {
    pid: child.pid,
    output: '',
    exited,
    kill: (signal = 'SIGKILL') => child.kill(signal) && exited,
  }
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      self.output += text
    })
  }
  onTestFinished(() => self.kill())
  return self
}

/** Runs the text of a module to its end, and gives what it printed. */
export async function printedBy(source, options) {
  const child = node(['--input-type=module', '--eval', source], options)
  await child.exited
  return child.output.trim()
}

export async function webProcess(file, env) {
  const child = node([file], { env: { ...env, PORT: '0' } })
  await expect.poll(() => child.output).toMatch(/http:\S+\n/)
  return Object.assign(child, { url: /http:\S+/.exec(child.output)[0] })
}

export async function runnerProcess(file, env) {
  const child = node(['dist/src/cli.js', 'run', file], { env })
  await expect.poll(() => child.output).toContain('running')
  return child
}
