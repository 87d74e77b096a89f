import { MockLanguageModelV3 } from 'ai/test'

type Answer = Awaited<ReturnType<MockLanguageModelV3['doStream']>>
type Part = Answer['stream'] extends ReadableStream<infer T> ? T : never

const USAGE = {
  inputTokens: { total: 0, noCache: 0, cacheRead: 0, cacheWrite: 0 },
  outputTokens: { total: 0, text: 0, reasoning: 0 },
}

/** Stands for a real model, and answers with whatever `words` yields. */
export function mockModel(words: (signal?: AbortSignal) => AsyncIterable<string>): MockLanguageModelV3 {
  const doStream: MockLanguageModelV3['doStream'] = async ({ abortSignal }) => ({
    stream: new ReadableStream<Part>({
      async start(stream) {
        stream.enqueue({ type: 'text-start', id: 'text' })
        for await (const delta of words(abortSignal))
          stream.enqueue({ type: 'text-delta', id: 'text', delta })
        stream.enqueue({ type: 'text-end', id: 'text' })
        stream.enqueue({ type: 'finish', finishReason: { unified: 'stop', raw: 'stop' }, usage: USAGE })
        stream.close()
      },
    }),
  })
  return new MockLanguageModelV3({ doStream })
}
