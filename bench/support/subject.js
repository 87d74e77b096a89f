// The process that is measured. It answers one call at a time from its parent.
const methods = {
  async load(module, ...args) {
    Object.assign(methods, await (await import(module)).subject(...args))
  },
  /** Milliseconds of CPU so far. */
  cpu() {
    const { user, system } = process.cpuUsage()
    return (user + system) / 1000
  },
  memory() {
    globalThis.gc()
    return process.memoryUsage()
  },
}

process.on('message', async ({ method, values }) =>
  process.send({ result: await methods[method](...values) }),
)
process.on('disconnect', () => process.exit())
