// One tab in Chromium, Firefox or WebKit, with the little that all three drivers can do: `goto(url)`, which
// does not wait for the load, and `run(source)`, which gives the value of an expression.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, beforeAll, expect } from 'vitest'
import { freePort } from '../../scripts/free-port.js'
import { findProgram } from '../../scripts/programs.js'
import { launchChromium } from './chromium.js'

async function whenUp(attempt) {
  for (let tries = 0; ; tries++) {
    try {
      return await attempt()
    } catch (error) {
      if (tries === 400) throw error
      await sleep(100)
    }
  }
}

/** Programs with a home folder of their own. `close` ends them and all that they have started. */
function sandbox() {
  const home = mkdtempSync(join(tmpdir(), 'hono-worker-browser-'))
  const children = []
  return {
    home,
    start(program, args, { env, stdio = 'ignore' } = {}) {
      const child = spawn(findProgram(program), args, {
        env: { ...process.env, HOME: home, ...env },
        stdio,
        detached: true,
      })
      children.unshift({ child, exited: once(child, 'exit') })
      return child
    },
    async close() {
      for (const { child, exited } of children) {
        if (child.exitCode === null)
          process.kill(-child.pid, child.spawnfile.includes('Xvfb') ? 'SIGTERM' : 'SIGKILL')
        await exited
      }
      rmSync(home, { recursive: true, force: true, maxRetries: 5 })
    },
  }
}

async function chromium() {
  const browser = await launchChromium()
  const page = await browser.newPage()
  return {
    goto: (url) => page.goto(url, { waitUntil: 'commit' }),
    run: (source) => page.evaluate(source),
    close: () => browser.close(),
  }
}

/** Marionette, Firefox's own protocol: each message is its length, a colon, and JSON. */
async function firefox() {
  const box = sandbox()
  const port = await freePort()
  const preferences = { 'marionette.port': port, 'network.dns.disabled': true, 'network.proxy.type': 0 }
  const lines = Object.entries(preferences).map(([name, value]) => `user_pref("${name}", ${value});\n`)
  writeFileSync(join(box.home, 'user.js'), lines.join(''))
  box.start('firefox', ['--headless', '--marionette', '--no-remote', '--profile', box.home])
  const socket = await whenUp(async () => {
    const attempt = connect(port, '127.0.0.1')
    await once(attempt, 'connect')
    return attempt
  })

  const waiting = new Map()
  let received = Buffer.alloc(0)
  socket.on('error', () => {})
  socket.on('data', (bytes) => {
    received = Buffer.concat([received, bytes])
    for (let colon = received.indexOf(':'); colon > 0; colon = received.indexOf(':')) {
      const end = colon + 1 + Number(received.toString('utf8', 0, colon))
      if (received.length < end) return
      const message = JSON.parse(received.toString('utf8', colon + 1, end))
      received = received.subarray(end)
      if (Array.isArray(message)) waiting.get(message[1])(message)
    }
  })
  async function call(command, parameters) {
    const id = waiting.size + 1
    const text = JSON.stringify([0, id, `WebDriver:${command}`, parameters])
    socket.write(`${Buffer.byteLength(text)}:${text}`)
    const [, , error, result] = await new Promise((resolve) => waiting.set(id, resolve))
    if (error) throw new Error(error.message)
    return result?.value
  }

  await call('NewSession', { pageLoadStrategy: 'none', timeouts: { script: 2000 } })
  return {
    goto: (url) => call('Navigate', { url }),
    run: (source) => call('ExecuteScript', { script: `return ${source}`, args: [] }),
    close: box.close,
  }
}

function miniBrowser() {
  const folders = ['/usr/libexec', ...readdirSync('/usr/lib').map((name) => `/usr/lib/${name}`)]
  return folders.map((folder) => `${folder}/webkit2gtk-4.1/MiniBrowser`).find(existsSync)
}

/** WebDriver. WebKitGTK has no headless mode, so it gets a screen of its own. */
async function webkit() {
  const box = sandbox()
  const screen = box.start('xvfb', ['-displayfd', '1', '-nolisten', 'tcp'], {
    stdio: ['ignore', 'pipe', 'ignore'],
  })
  const DISPLAY = `:${String((await once(screen.stdout, 'data'))[0]).trim()}`
  const port = await freePort()
  box.start('webkit', [`--port=${port}`], { env: { DISPLAY, WEBKIT_DISABLE_COMPOSITING_MODE: '1' } })
  async function call(path, body) {
    const response = await fetch(
      `http://127.0.0.1:${port}${path}`,
      body && { method: 'POST', body: JSON.stringify(body) },
    )
    const { value } = await response.json()
    if (value?.error) throw new Error(value.message)
    return value
  }

  await whenUp(() => call('/status'))
  const alwaysMatch = {
    pageLoadStrategy: 'none',
    timeouts: { script: 2000 },
    'webkitgtk:browserOptions': { binary: miniBrowser(), args: ['--automation'] },
  }
  const session = `/session/${(await call('/session', { capabilities: { alwaysMatch } })).sessionId}`
  return {
    goto: (url) => call(`${session}/url`, { url }),
    run: (source) => call(`${session}/execute/sync`, { script: `return ${source}`, args: [] }),
    close: box.close,
  }
}

export const BROWSERS = [
  { name: 'Chromium', open: chromium, installed: findProgram('chromium') },
  { name: 'Firefox', open: firefox, installed: findProgram('firefox') },
  { name: 'WebKit', open: webkit, installed: findProgram('webkit') && findProgram('xvfb') },
]

/** Opens one tab for all the tests of a suite, and gives the means to wait for what it shows. */
export function sharedTab(open) {
  const tab = {}
  beforeAll(async () => {
    Object.assign(tab, await open())
  })
  afterAll(() => tab.close?.())

  const sees = (source) => expect.poll(() => tab.run(source).catch(String), { interval: 100 })
  const shows = (text) => sees('document.body.innerText').toContain(text)
  return { tab, sees, shows }
}
