// Short ways to take Workers through a store that has no engine above it.
import { expect } from 'vitest'
import * as lifecycle from '../../src/engine/lifecycle.js'
import { DAY, newPlace, openStore, request, success } from '../engine/harness.js'

export const guards = (more, limits) => ({ limits: request('', { limits }).limits, ...more })

export const newRecord = (key, { background, ...options } = {}) =>
  lifecycle.created({ ...request(key, options), background }, 'me', Date.now())

export async function insert(store, key, { replaces, ...options } = {}) {
  const record = newRecord(key, options)
  expect(await store.insert(record, guards({ replaces }))).toBe(true)
  return record
}

/** Their keys are the prefix and a number, and they are as old as that order says. */
export async function insertMany(store, prefix, count, options) {
  const records = []
  for (let n = 0; n < count; n++) records.push(await insert(store, `${prefix}${n}`, options))
  return records
}

export const claimed = (store, limit, more) =>
  store.claim({ name: 'job', limit, suspect: true, background: limit, ...more })

export const claim = async (store, limit = 1, more) => (await claimed(store, limit, more)).records

/** Claims until a claim falls short, which is when a runner would stop. */
export async function claimAll(store, limit, more) {
  const some = await claim(store, limit, more)
  return some.length < limit ? some : [...some, ...(await claimAll(store, limit, more))]
}

/** Gives the Worker as it then is, or the cap that refused it. */
export const claimWrapped = (store, record, caps) =>
  store.update({
    record,
    patch: lifecycle.claimed(record, 'me', Date.now()),
    expect: { rev: record.rev },
    caps,
  })

/** Inserts a Worker and claims it. No other may be due. */
export async function begin(store, key, options, caps) {
  const record = await insert(store, key, options)
  return record.kind === 'wrapped' ? claimWrapped(store, record, caps) : (await claim(store, 1, { caps }))[0]
}

export const change = (store, record, patch, more) => store.update({ record, patch, expect: {}, ...more })

export const end = (store, record, outcome = success()) =>
  change(store, record, lifecycle.withOutcome(record, outcome, Date.now()))

export const cancel = (store, record) => change(store, record, lifecycle.cancelled(record, Date.now()))

export const stepAside = (store, record) => change(store, record, { waiting: true })

export const comeBack = (store, record, caps) => change(store, record, { waiting: false }, { caps })

/** Ends a defined Worker's attempt, and queues it to wait for a sent value. */
export const suspend = (store, record, runAt = Date.now() + DAY) =>
  change(store, record, { state: 'queued', token: null, runner: null, waiting: true, runAt })

export const keys = (records) => records.map(({ key }) => key)

/** Two processes on one storage. `told()` says whether the first has heard of work for the job since `forget()`. */
export function twoStores() {
  const place = newPlace()
  const heard = []
  const store = openStore(place, 'me', { workAvailable: (name) => heard.push(name ?? 'job') })
  return {
    store,
    other: openStore(place, 'other'),
    told: () => heard.includes('job'),
    forget: () => heard.splice(0),
  }
}
