import { groupBy, ofType } from './journal.js'
import { verifyCaps } from './verify-caps.js'
import { checkWait, waitFigures } from './verify-waits.js'

const DEATHS_TO_FAIL = 4

/** Holds the journal against the stored Workers. */
export function verify(jobs, journal, workers) {
  const byJob = groupBy(journal, (entry) => entry.n)
  const commits = groupBy(ofType(journal, 'committed'), (entry) => entry.id)
  const stored = new Map(workers.map((worker) => [worker.id, worker]))
  const violations = []
  let overtaken = 0

  if (workers.length !== jobs) violations.push(`${workers.length} Workers are stored for ${jobs} jobs`)
  for (const { name, error } of ofType(journal, 'refused')) {
    if (name !== 'UnavailableError') violations.push(`A start or a send was refused with ${name}: ${error}`)
  }
  for (let n = 0; n < jobs; n++) {
    const entries = byJob.get(n) ?? []
    const complain = (what) => violations.push(`Job ${n} ${what}`)
    const ids = [...new Set(ofType(entries, 'accepted').map((entry) => entry.id))]
    if (ids.length !== 1) complain(`was accepted as ${ids.length} Workers`)
    const worker = stored.get(ids[0])
    if (worker) checkOutcome(worker, entries, commits.get(worker.id) ?? [], complain)
    else complain('is lost')
    if (worker) checkWait(worker, entries, complain)
    overtaken += checkSteps(entries, worker?.result, complain)
  }

  const logged = (pattern) => ofType(journal, 'log').filter(({ message }) => pattern.test(message)).length
  const inState = (state) => workers.filter((worker) => worker.state === state).length
  const figures = {
    'jobs succeeded': inState('succeeded'),
    'jobs failed after four crashes in a row': inState('failed'),
    'streams with the right hash': workers.filter((worker) => worker.result?.intact).length,
    attempts: ofType(journal, 'began').length,
    'recoveries from a dead process': logged(/dead runner/),
    'recoveries from a frozen process': logged(/a frozen runner/),
    'recoveries from a dead or frozen process': logged(/dead or frozen runner/),
    'steps run': ofType(journal, 'ran').length,
    'steps begun late by a frozen attempt, and refused': overtaken,
    ...waitFigures(journal),
    ...verifyCaps(journal, violations),
  }
  return { figures, violations }
}

function checkOutcome(worker, entries, commits, complain) {
  const attempts = ofType(entries, 'began').map((entry) => entry.attempt)
  if (new Set(attempts).size < attempts.length) complain('had one attempt run twice')
  if (commits.length > 1) complain(`committed ${commits.length} results`)

  if (worker.state === 'succeeded') {
    const { attempt, intact } = worker.result
    if (intact === false) complain('has a stream whose hash is wrong')
    if (attempt !== Math.max(...attempts)) complain(`kept the result of attempt ${attempt}, not of its last`)
    if (commits.some((commit) => commit.attempt !== attempt)) complain('had its result overwritten')
    return
  }
  // Chance can kill one job's process so often in a row that the job is rightly given up.
  const kept = new Set(ofType(entries, 'got').map(({ value }) => value))
  const storedBy = ofType(entries, 'ran').map(({ value, attempt }) => (kept.has(value) ? attempt : 1))
  const deaths = worker.attempt - Math.max(1, ...storedBy) + 1
  const gaveUp = worker.error?.name === 'CrashError' && deaths >= DEATHS_TO_FAIL
  if (!gaveUp || commits.length > 0) complain(`ended ${worker.state}: ${worker.error?.message}`)
}

/** Gives how often an attempt froze between its last look at its token and the first line of a step. */
function checkSteps(entries, result, complain) {
  let overtaken = 0
  const ofSteps = entries.filter((entry) => entry.step)
  for (const [step, story] of groupBy(ofSteps, (entry) => entry.step)) {
    const [first, ...later] = ofType(story, 'got')
    if (!first) continue
    if (later.some(({ value }) => value !== first.value) || (result && result.steps[step] !== first.value)) {
      complain(`saw two values of step ${step}`)
    }
    const runs = ofType(story, 'ran')
    const kept = runs.find(({ value }) => value === first.value)
    if (!kept) complain(`got a value of step ${step} that it never made`)
    else if (runs.some((run) => run !== kept && run.attempt >= kept.attempt)) {
      complain(`ran the stored step ${step} again`)
    } else overtaken += ofType(story.slice(story.indexOf(first)), 'ran').length
  }
  return overtaken
}
