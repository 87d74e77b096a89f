// The smallest scenario for each kind of fault that has been found. A short run might not generate them all.

const write = { type: 'write' }
const work = (fails = 0) => ({ type: 'work', fails })
const wait = (fails = 0) => ({ type: 'wait', fails })
const waitFor = (timesOut = false) => ({ type: 'waitFor', timesOut })
const step = (body, retries = 0) => ({ type: 'step', retries, body })
const late = (first) => ({ type: 'late', first, meanwhile: [work()] })
const caughtStep = (fails) => ({ type: 'catch', body: [step([work(fails)])], fallback: [step([])] })
const caughtWait = { type: 'catch', body: [step([wait(1)])], fallback: [work()] }
const largeStream = { result: 'stream', large: true }

const sample = (program, ...events) => ({
  program: { wrapped: false, retries: 0, body: [], result: 'value', ending: 'whole', ...program },
  history: events.map(([after, type]) => ({ after, type, pick: 0 })),
})

export const samples = [
  sample({ body: [late(step([work()]))], obeysSignal: true }, [0, 'cancel']),
  sample({ body: [late(wait())] }, [0, 'timeout']),
  sample({ body: [step([step([]), work(1)], 1)] }),
  sample({ body: [step([write, work(1)], 1)] }),
  sample({ body: [caughtStep(1)] }, ['return', 'crash']),
  sample({ body: [caughtStep(1)], wrapped: true }, ['return', 'close']),
  sample({ body: [caughtStep(2)], retries: 1 }, ['return', 'timeout'], ['return', 'crash']),
  sample({ body: [step([]), { ...caughtStep(1), fallback: [work()] }] }, [1, 'close']),
  sample({ body: [step([caughtStep(1), work(1)], 1)] }, [2, 'close']),
  sample({ body: [{ ...late(step([work()])), meanwhile: [caughtWait] }] }, [3, 'close']),
  sample({ body: [wait(1)], retries: 1 }),
  sample({ body: [wait(1)] }, [30, 'retry']),
  sample({ body: [step([])] }, [0, 'deploy']),
  sample({ body: [write, step([write]), waitFor(true), work(1)], retries: 1 }, [0, 'refresh'], [0, 'deploy']),
  sample({ body: [caughtStep(1), waitFor()], wrapped: true, capped: true }, [1, 'timeout'], [0, 'crash']),
  sample({ result: 'Readable' }),
  sample({ result: 'stream', ending: 'tooLarge' }),
  sample({ result: 'stream', ending: 'short', wrapped: true }),
  sample(largeStream, [30, 'stall'], [0, 'close']),
  sample(largeStream, [0, 'join'], [0, 'join']),
  sample(
    { body: [step([write])], wrapped: true, method: 'POST' },
    ['return', 'crash'],
    [0, 'retry'],
    [0, 'close'],
  ),
]
