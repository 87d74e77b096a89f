// The chat example, with the client of the `ai` package.
import { DefaultChatTransport, readUIMessageStream } from 'ai'
import { expect, test } from 'vitest'
import { chatApp } from '../../examples/chat/app.js'
import { mockModel } from '../../examples/chat/model.js'
import { aborted, gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { userOf } from '../support/submissions.js'
import { open } from '../support/workers.js'

const messages = [{ id: 'question', role: 'user', parts: [{ type: 'text', text: 'Count' }] }]
const textIn = ({ parts }) => parts.map(({ text = '' }) => text).join('')

/** Sends a message, and reads its answer up to where the model pauses. Then the tab is closed. */
async function halfAnswered() {
  const pause = gate()
  const model = mockModel(async function* (signal) {
    yield 'one '
    yield await Promise.race([pause.pass(), aborted(signal)])
  })
  const workers = open()
  const { url } = await listen(chatApp(workers, model, userOf))
  const api = `${url}/api/chat`
  const transport = new DefaultChatTransport({ api })
  const tab = new AbortController()
  const stream = await transport.sendMessages({
    chatId: 'c',
    messages,
    trigger: 'submit-message',
    abortSignal: tab.signal,
  })
  for await (const message of readUIMessageStream({ stream })) if (textIn(message) === 'one ') break
  tab.abort()
  return {
    pause,
    model,
    workers,
    resume: (headers) => transport.reconnectToStream({ chatId: 'c', headers }),
    stop: () => fetch(`${api}/c/stream`, { method: 'DELETE', headers: { Origin: url } }),
    history: async () => (await (await fetch(`${api}/c`)).json()).map(textIn),
  }
}

test('an answer is resumed from its first word, by its own user only, with one call of the model', async () => {
  const chat = await halfAnswered()
  expect(await chat.resume({ 'X-User': 'bob' })).toBeNull()
  let text
  for await (const message of readUIMessageStream({ stream: await chat.resume() })) {
    text = textIn(message)
    if (text === 'one ') chat.pause.open('two')
  }
  expect([text, chat.model.doStreamCalls.length, await chat.resume()]).toEqual(['one two', 1, null])
})

test('an answer goes on with no tab open', async () => {
  const chat = await halfAnswered()
  chat.pause.open('two')
  await expect.poll(chat.history).toEqual(['Count', 'one two'])
})

test("Stop cancels the model's call, and keeps no half answer", async () => {
  const chat = await halfAnswered()
  expect((await chat.stop()).status).toBe(204)
  expect(chat.model.doStreamCalls[0].abortSignal.aborted).toBe(true)
  expect((await chat.workers.list()).items).toMatchObject([{ state: 'cancelled' }])
  expect([await chat.resume(), await chat.history()]).toEqual([null, ['Count']])
})
