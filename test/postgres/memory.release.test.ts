import { expect, test } from 'vitest'
import { postgresPlace } from '../support/postgres.js'
import { script } from './support.js'

test('a stream of 300 MB is stored and read back in flat memory', { timeout: 300_000 }, async () => {
  const child = script(
    postgresPlace(),
    `const job = workers.define('job', (megabytes) =>
      new ReadableStream({ pull: (stream) => (megabytes-- > 0 ? stream.enqueue(new Uint8Array(2 ** 20).fill(megabytes)) : stream.close()) }))
    async function lengthOf(megabytes) {
      let length = 0
      for await (const bytes of await job.wait(megabytes)) length += bytes.length
      return length / 2 ** 20
    }
    await lengthOf(20)
    const before = process.resourceUsage().maxRSS
    console.log(JSON.stringify([await lengthOf(300), (process.resourceUsage().maxRSS - before) / 1024]))`,
  )
  expect(await child.exited, child.output).toBe(0)
  const [length, growth] = JSON.parse(child.output)
  expect(length).toBe(300)
  expect(growth).toBeLessThan(100)
})
