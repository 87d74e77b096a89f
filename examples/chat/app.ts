import { convertToModelMessages, generateId, type LanguageModel, streamText, type UIMessage } from 'ai'
import { type Context, Hono } from 'hono'
import { csrf } from 'hono/csrf'
import type { Worker, Workers } from 'hono-worker'

type Sent = { id: string; messages: UIMessage[] }

/** `userOf` stands for your auth. */
export function chatApp(workers: Workers, model: LanguageModel, userOf: (c: Context) => string): Hono {
  // A real app keeps these in its database.
  const histories = new Map<string, UIMessage[]>()
  const historyKey = (c: Context, chat: string): string => JSON.stringify([userOf(c), chat])

  async function answering(c: Context, chat: string): Promise<Worker[]> {
    const filter = { name: 'chat', scope: userOf(c), tag: chat }
    return (await workers.list({ ...filter, state: ['queued', 'running'] })).items
  }

  const app = new Hono()
  app.use(csrf(), workers.submissions())

  app.post(
    '/api/chat',
    workers.wrap(
      { name: 'chat', scope: userOf, hold: true, tags: async (c) => [(await c.req.json<Sent>()).id] },
      async (c) => {
        const { id, messages } = await c.req.json<Sent>()
        const { signal } = c.var.job
        histories.set(historyKey(c, id), messages)
        const answer = streamText({
          model,
          messages: await convertToModelMessages(messages),
          abortSignal: signal,
        })
        return answer.toUIMessageStreamResponse({
          originalMessages: messages,
          generateMessageId: generateId,
          // This is also called after a cancel or a shutdown, with half an answer.
          onFinish: (finished) =>
            void (signal.aborted || histories.set(historyKey(c, id), finished.messages)),
        })
      },
    ),
  )

  app.get('/api/chat/:id', (c) => c.json<unknown[]>(histories.get(historyKey(c, c.req.param('id'))) ?? []))

  // The client resumes here. It gets the answer from its first word, or 204 if none is being written.
  app.get('/api/chat/:id/stream', async (c) => {
    const [run] = await answering(c, c.req.param('id'))
    return run?.url ? c.redirect(run.url) : c.body(null, 204)
  })

  // The client's own stop() only disconnects, as closing the tab does.
  app.delete('/api/chat/:id/stream', async (c) => {
    for (const run of await answering(c, c.req.param('id'))) await workers.cancel(run.id)
    return c.body(null, 204)
  })

  return app
}
