// Crowds that a short run might not generate.

const NO_OPTIONS = {
  wrapped: false,
  maxRunning: 0,
  maxRunningPerScope: 0,
  rate: 0,
  concurrency: 0,
  abandons: false,
}

const sample = (options, stages, ...events) => ({
  crowd: { ...NO_OPTIONS, ...options, stages: stages.map((type) => ({ type })) },
  history: events.map(([type, pick = 0, app = 0]) => ({ type, pick, app, hurry: false })),
})

export const crowdSamples = [
  sample({ rate: 1 }, ['work'], ['start', 2]),
  sample(
    { maxRunning: 1, abandons: true },
    ['child', 'waitFor'],
    ['start', 2],
    ['pass'],
    ['send', 1],
    ['crash'],
  ),
  sample(
    { wrapped: true, maxRunningPerScope: 1, abandons: true },
    ['work', 'brief'],
    ['start', 2],
    ['pass'],
    ['close'],
  ),
]
