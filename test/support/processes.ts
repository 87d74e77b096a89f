// Real child processes. They load the build, so run `npm run build` after a change to the source.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished } from 'vitest'
import { tempFolder } from './workers.js'

export const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url))

/** Empty storage, described in a form that test/fixtures/storage.js opens in any process. */
export const sharedStorage = () => ({ database: join(tempFolder(), 'workers.db') })

/** Runs Node until the test ends. `exited` resolves to the exit code, or to the signal's name. */
export function node(args, { env, cwd, ipc } = {}) {
  const child = spawn(process.execPath, args, {
    cwd,
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe', ...(ipc ? ['ipc'] : [])],
    serialization: 'advanced',
  })
  const drained = [child.stdout, child.stderr].map((stream) => once(stream, 'close'))
  const self = {
    child,
    output: '',
    exited: Promise.all([once(child, 'exit'), ...drained]).then(([[code, signal]]) => signal ?? code),
    prints: (text) => expect.poll(() => self.output).toContain(text),
    signal: (name) => child.kill(name),
    kill() {
      child.kill('SIGKILL')
      return self.exited
    },
  }
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => {
      self.output += text
    })
  }
  onTestFinished(self.kill)
  return self
}

/** Processes of test/fixtures/app.js on one storage. `shared` are options of `createWorkers` for them all. */
export function cluster(shared = {}, storage = sharedStorage()) {
  const folder = tempFolder()
  const journal = join(folder, 'journal')
  writeFileSync(journal, '')

  const self = {
    storage,
    /** Lets every job past the gate of this name, now and later. */
    open: (gate) => writeFileSync(join(folder, `gate-${gate}`), ''),

    /** What the processes noted that has all of `fields`, oldest first. */
    notes: (fields) =>
      readFileSync(journal, 'utf8')
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line))
        .filter((note) => Object.entries(fields).every(([name, value]) => note[name] === value)),

    /** Waits for `count` such notes, and gives the last of them. */
    async noted(fields, count = 1) {
      await expect.poll(() => self.notes(fields).length).toBeGreaterThanOrEqual(count)
      return self.notes(fields)[count - 1]
    },

    /** Starts a process without waiting for it. With `together`, it opens storage once that gate opens. */
    launch(name, { port, without, together, release, ticks, ...options } = {}) {
      const settings = {
        name,
        folder,
        port,
        without,
        together,
        release,
        ticks,
        options: { ...shared, ...options },
      }
      const env = { TEST_STORAGE: JSON.stringify(storage), TEST_APP: JSON.stringify(settings) }
      return remote(node([fixture('app.js')], { env, ipc: true }))
    },

    start: (name, options) => self.launch(name, options).ready,
  }
  return self
}

/** Adds `workers` and `job(name)`, whose methods are called in the child. */
function remote(app) {
  const answer = (wanted) =>
    new Promise((resolve, reject) => {
      const listener = (message) => {
        if (!wanted(message)) return
        app.child.off('message', listener)
        resolve(message)
      }
      app.child.on('message', listener)
      app.exited.then((how) => reject(new Error(`The process ended with ${how}\n${app.output}`)))
    })

  let calls = 0
  async function ask(job, method, args) {
    const call = ++calls
    app.child.send({ call, job, method, args })
    const { value, error } = await answer((message) => message.call === call)
    if (error) throw Object.assign(new Error(), error)
    return value
  }
  const methods = (job, ...names) =>
    Object.fromEntries(names.map((method) => [method, (...args) => ask(job, method, args)]))

  app.child.setMaxListeners(0)
  return Object.assign(app, {
    workers: methods(undefined, 'get', 'cancel', 'reset', 'list'),
    job: (name) => methods(name, 'start', 'get', 'wait', 'cancel', 'reset'),
    loaded: () => answer((message) => message.loaded),
    ready: answer((message) => message.port).then(({ port }) =>
      Object.assign(app, { port, url: `http://127.0.0.1:${port}` }),
    ),
    /** Calls `close()`, and leaves the process to exit by itself. */
    shutDown(options) {
      app.child.send({ method: 'shutDown', args: [options] })
      return app.exited
    },
  })
}

/** A request that is held until the real page is there. */
export const held = (url) => fetch(url, { headers: { Prefer: 'wait=25' } })
