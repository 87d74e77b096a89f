import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { serve } from '@hono/node-server'
import { buildSync } from 'esbuild'
import { createWorkers } from 'hono-worker'
import { chatApp } from './app.js'
import { mockModel } from './model.js'

const ANSWER =
  'This answer takes its time. Refresh the page, or close the tab and come back, and it goes on from where it has ' +
  'got to. The model is called only once. Press Stop, and the call is cancelled.'

const model = mockModel(async function* (signal) {
  for (const word of ANSWER.split(' ')) yield await sleep(250, `${word} `, { signal })
})

const PAGE = `<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Chat</title>
<style>body { font: 1rem/1.5 system-ui; max-width: 36rem; margin: 2rem auto; padding: 0 1rem } .user { font-weight: 600 }</style>
<div role="log"></div>
<form>
  <input name="text" aria-label="Message" required autofocus>
  <button name="send" disabled>Send</button> <button name="stop" type="button">Stop</button>
</form>
<script type="module" src="/chat.js"></script>`

const entryPoints = [fileURLToPath(new URL('browser.ts', import.meta.url))]
const [script] = buildSync({ entryPoints, bundle: true, format: 'esm', write: false }).outputFiles

const workers = createWorkers({ database: process.env.DATABASE ?? '.data/chat.db' })
const app = chatApp(workers, model, () => 'the one visitor')
app.get('/', (c) => c.html(PAGE))
app.get('/chat.js', (c) => c.body(script?.text ?? '', 200, { 'Content-Type': 'text/javascript' }))

const address = { hostname: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }
const server = serve({ fetch: app.fetch, ...address }, ({ port }) => console.log(`http://127.0.0.1:${port}`))

async function shutDown(): Promise<void> {
  server.close()
  await workers.close()
  if ('closeAllConnections' in server) server.closeAllConnections()
}
process.once('SIGTERM', shutDown).once('SIGINT', shutDown)
