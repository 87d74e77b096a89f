import { stringify } from 'devalue'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { LIMIT_DEFAULTS } from '../../src/jobs/defaults.js'
import { identityOf, newWorkerFor } from '../../src/jobs/definition.js'
import { scopeDigest } from '../../src/jobs/identity.js'
import { encode } from '../../src/jobs/serialize.js'
import { open } from '../support/workers.js'

const keyOf = (name, scope, input) =>
  identityOf({ name, kind: 'defined', limits: LIMIT_DEFAULTS, settings: {} }, scopeDigest(scope, name), input)
    .key

describe('values', () => {
  test('come back as their types say', async () => {
    const value = {
      date: new Date(5),
      map: new Map([[1n, new Set(['a'])]]),
      big: 2n ** 80n,
      bytes: new Uint16Array([1, 2, 3, 4]).subarray(1, 3),
      buffer: Buffer.from('pooled'),
      empty: Buffer.alloc(0),
      odd: [undefined, Number.NaN, -0, Infinity, '\ud800', '\0', '</script>'],
      url: new URL('http://a.test/'),
    }
    const job = open().define('echo', (input, { step }) => step('echo', () => input))
    expect(await job.wait(value)).toStrictEqual(value)
  })

  test('of bytes bring none of the memory around them', () => {
    const view = new Uint8Array(100_000).subarray(10, 12)
    expect(encode([view, new DataView(view.buffer, 4, 2), Buffer.from('a')], 'x').length).toBeLessThan(300)
  })

  test.each([
    ['a function', { on: { done() {} } }, '.on.done'],
    ['a class instance', { rows: [new (class Row {})()] }, '.rows[0]'],
    ['a promise', { later: Promise.resolve() }, '.later'],
  ])('that hold %s are a clear error', async (_, value, place) => {
    const job = open().define('echo', () => value)
    const message = (what) =>
      new RegExp(`The ${what} of job "echo" cannot be stored.* at ${place.replace(/\W/g, '\\$&')}`)
    await expect(job.start(value)).rejects.toThrow(message('input'))
    await expect(job.wait()).rejects.toThrow(message('result'))
  })

  test('that contain themselves are refused as input', async () => {
    const loop = {}
    loop.self = loop
    await expect(
      open()
        .define('echo', () => 1)
        .start(loop),
    ).rejects.toThrow('contains itself')
  })
})

describe('identity', () => {
  test('ignores key order, sharing, prototypes and undefined properties', () => {
    const part = { x: 1, y: 2 }
    const bare = Object.assign(Object.create(null), { y: 2, x: 1 })
    expect(keyOf('a', 1, { p: part, q: part })).toBe(
      keyOf('a', '1', { q: bare, p: { ...part }, r: undefined }),
    )
  })

  test('tells apart values that look alike', () => {
    const values = [
      ...[1, '1', 1n, [1], ['1'], { 0: 1 }, new Set([1]), new Uint8Array([1]), Buffer.from([1]), new Date(1)],
      ...[null, 'null', undefined, Number.NaN, [], {}, new Map(), new Set(), '', [[]], [undefined], [null]],
      ...[
        [1, 2],
        [[1], 2],
        [[1, 2]],
        '1,2',
        new Map([[1, 2]]),
        new Set([[1, 2]]),
        '\ud800',
        '\ud801',
        true,
        'true',
      ],
    ]
    expect(new Set(values.map((value) => keyOf('a', 'public', value))).size).toBe(values.length)
  })

  test('gives distinct triples distinct keys', () => {
    const part = fc.string({ unit: fc.constantFrom('a', ' ', '1', '"', ':'), minLength: 1, maxLength: 3 })
    const triples = fc.uniqueArray(fc.tuple(part, part, part), { selector: JSON.stringify, minLength: 300 })
    const distinct = (all) => new Set(all.map((triple) => keyOf(...triple))).size === all.length
    fc.assert(fc.property(triples, distinct), { seed: 1, numRuns: 10 })
  })

  test('is not fooled by an input that is changed after the call', async () => {
    const job = open().define('echo', ({ user }) => user)
    const input = {}
    const results = ['ann', 'bob'].map((user) => job.wait(Object.assign(input, { user })))
    expect(await Promise.all(results)).toEqual(['ann', 'bob'])

    const aimed = identityOf({ name: 'a', kind: 'defined', limits: LIMIT_DEFAULTS, settings: {} }, '', input)
    input.user = 'cy'
    expect(() => newWorkerFor(aimed)).toThrow('was changed while its Worker was being looked up')
  })

  test('takes a scope that is given as undefined for a mistake', async () => {
    const job = open().define('mine', () => 1)
    await expect(job.start(1, { scope: undefined })).rejects.toThrow('The scope of job "mine" must be')
    expect((await job.start(1, {})).id).toBe((await job.start(1, { scope: 'public' })).id)
  })
})

test.each([undefined, 0, -0, 7, -1, 1e21, 0.5, Number.NaN, Infinity])(
  '%s is stored as devalue writes it',
  (value) => {
    expect(encode(value, 'It')).toBe(stringify(value))
  },
)
