// The page's script, on the client of the `ai` package. In React, `useChat({ resume: true })` does the same.
import {
  DefaultChatTransport,
  generateId,
  readUIMessageStream,
  type UIMessage,
  type UIMessageChunk,
} from 'ai'

const chatId = 'example'
const transport = new DefaultChatTransport()
const form = document.querySelector('form') as HTMLFormElement
const control = (name: string): HTMLInputElement => form.elements.namedItem(name) as HTMLInputElement

// An answer that ends between these two requests is then both in the history and in the stream, and never in neither.
const unfinished = await transport.reconnectToStream({ chatId })
let messages: UIMessage[] = await (await fetch(`/api/chat/${chatId}`)).json()

function draw(): void {
  const lines = messages.map(({ role, parts }) => {
    const textContent = parts.map((part) => (part.type === 'text' ? part.text : '')).join('')
    return Object.assign(document.createElement('p'), { className: role, textContent })
  })
  document.querySelector('[role=log]')?.replaceChildren(...lines)
}

async function show(answer: Promise<ReadableStream<UIMessageChunk>>): Promise<void> {
  control('send').disabled = true
  try {
    for await (const message of readUIMessageStream({ stream: await answer })) {
      messages = [...messages.filter(({ id }) => id !== message.id), message]
      draw()
    }
  } finally {
    control('send').disabled = false
  }
}

form.addEventListener('submit', (event) => {
  event.preventDefault()
  messages.push({ id: generateId(), role: 'user', parts: [{ type: 'text', text: control('text').value }] })
  form.reset()
  draw()
  const trigger = 'submit-message'
  void show(
    transport.sendMessages({ chatId, messages, trigger, messageId: undefined, abortSignal: undefined }),
  )
})
control('stop').addEventListener('click', () => fetch(`/api/chat/${chatId}/stream`, { method: 'DELETE' }))

draw()
if (unfinished) void show(Promise.resolve(unfinished))
else control('send').disabled = false
