import { ofType } from './journal.js'
import { TIMED_OUT, WAIT_TIMEOUT } from './workload.js'

/** Holds what one job received against what it was sent. A value that is lost leaves its Worker unfinished. */
export function checkWait(worker, entries, complain) {
  const [first, ...later] = ofType(entries, 'received')
  const sends = ofType(entries, 'sent')
  const taken = sends.find(({ unfinished }) => unfinished)
  const isBefore = (one, other) => entries.indexOf(one) < entries.indexOf(other)

  if (
    worker.state !== 'failed' &&
    sends.some((send) => !send.unfinished && (!first || isBefore(send, first)))
  ) {
    complain('refused a value while it was unfinished')
  }
  if (!first) {
    if (taken && !worker.finishedAt) complain('never received the value that it was sent')
    return
  }
  if (
    later.some(({ value }) => value !== first.value) ||
    (worker.result && worker.result.answer !== first.value)
  ) {
    complain('saw two outcomes of its wait')
  }
  if (first.value === TIMED_OUT) {
    if (first.at - ofType(entries, 'waits')[0].at < WAIT_TIMEOUT) complain('timed out early')
    return
  }
  const sending = ofType(entries, 'sending').find(({ value }) => value === first.value)
  if (!sending) complain('received a value that it was never sent')
  else if (taken && isBefore(taken, sending)) complain('lost its first value to a later one')
}

export function waitFigures(journal) {
  const firstOfEach = (type) =>
    new Map(
      ofType(journal, type)
        .map((entry) => [entry.n, entry])
        .reverse(),
    )
  const [waits, sent] = [firstOfEach('waits'), firstOfEach('sent')]
  const received = [...firstOfEach('received').values()]
  const timedOut = received.filter(({ value }) => value === TIMED_OUT).length
  return {
    'values received': received.length - timedOut,
    'values sent before their wait': received.filter(({ n }) => sent.get(n)?.at < waits.get(n).at).length,
    'waits that timed out, as planned': timedOut,
  }
}
