// Makes failing scenarios smaller. fast-check tries one candidate at a time, and each would pay for a process
// and a recovery, so these are tried in batches.
import { playBatch } from './batch.js'
import { BLOCKS } from './program.js'

const PLAINEST = {
  wrapped: false,
  method: 'GET',
  obeysSignal: false,
  large: false,
  capped: false,
  timesOut: false,
  fatal: false,
  retries: 0,
  fails: 0,
  pick: 0,
  app: 0,
  hurry: false,
  maxRunning: 0,
  maxRunningPerScope: 0,
  rate: 0,
  concurrency: 0,
  abandons: false,
  result: 'value',
  ending: 'whole',
}

function* smallerLists(list) {
  if (list.length > 1) yield* list.map((item) => [item])
  for (const [index, item] of list.entries()) {
    yield list.toSpliced(index, 1)
    const parts = [item.first && [item.first], ...BLOCKS.map((name) => item[name])].filter(Boolean)
    for (const part of parts) yield list.toSpliced(index, 1, ...part)
  }
  for (const [index, item] of list.entries()) for (const one of smaller(item)) yield list.with(index, one)
}

function* smaller(object) {
  for (const [name, value] of Object.entries(object)) {
    const others = []
    if (Array.isArray(value)) others.push(...smallerLists(value))
    else if (typeof value === 'object') others.push(...smaller(value))
    else if (name in PLAINEST && value !== PLAINEST[name]) others.push(PLAINEST[name])
    else if (name === 'after' && value > 0) others.push(value >> 1, value - 1)
    for (const other of others) yield { ...object, [name]: other }
  }
}

const sizeOf = (scenario) => JSON.stringify(scenario).length

function candidates(scenario) {
  const texts = new Set([...smaller(scenario)].map((one) => JSON.stringify(one)))
  return [...texts].sort((a, b) => a.length - b.length).map((text) => JSON.parse(text))
}

export const smallest = (faults) => faults.toSorted((a, b) => sizeOf(a.scenario) - sizeOf(b.scenario))[0]

/** Gives a fault of the same kind for each, in the smallest scenario that it found before `deadline`. */
export async function shrink(faults, batchSize, deadline) {
  const seen = new Set()
  const isNew = (kind, scenario) => !seen.has(kind + JSON.stringify(scenario))
  const searchFrom = (fault) => ({
    fault,
    untried: fault.scenario ? candidates(fault.scenario).filter((one) => isNew(fault.kind, one)) : [],
  })
  const searches = faults.map(searchFrom)
  for (;;) {
    const open = searches.filter(({ untried }) => untried.length > 0)
    if (open.length === 0 || Date.now() > deadline) return searches.map(({ fault }) => fault)
    const tried = open.map(({ untried }) => untried.splice(0, Math.ceil(batchSize / open.length)))
    const checksStorage = open.some(({ fault }) => fault.kind.endsWith('in storage'))
    const results = await playBatch(tried.flat(), { checksStorage })
    for (const [index, search] of open.entries()) {
      for (const one of tried[index]) seen.add(search.fault.kind + JSON.stringify(one))
      const found = results.splice(0, tried[index].length).flat()
      const same = smallest(found.filter(({ kind }) => kind === search.fault.kind))
      if (same) Object.assign(search, searchFrom(same))
    }
  }
}
