// A job may begin a step now and await it later. If an abort rejects the step meanwhile, nothing is there to
// catch that, and the process would end. Leaving the step unsettled is no way out, as `finally` has to run.

const aborts = new WeakSet<object>()
const ignored = new WeakSet<object>()
let isFiltering = false

/** Node's own functions wrap a signal's reason in an error of theirs. */
const isAbort = (error: unknown): boolean =>
  aborts.has(error as object) || (Object(error).name === 'AbortError' && aborts.has(Object(error).cause))

/**
 * Nothing leads from a step to the promise of an async function or a `Promise.all` that awaits it, so those
 * can be recognised only when Node reports them. A listener would not do: it would switch off Node's handling
 * of every other rejection, and the app's own listener would still take ours for a fault.
 */
function filterReports(): void {
  isFiltering = true
  const emit = process.emit
  process.emit = function (this: unknown, ...args: [string, object, object]): boolean {
    const [event, first, second] = args
    if (event === 'rejectionHandled' && ignored.has(first)) return true
    if (event !== 'unhandledRejection' || !isAbort(first)) return Reflect.apply(emit, this, args)
    ignored.add(second)
    return true
  } as typeof emit
}

/** From now on, a promise that rejects with this error is no unhandled rejection. */
export function markAsAbort<T>(error: T): T {
  if (!isFiltering) filterReports()
  if (Object(error) === error) aborts.add(error as object)
  return error
}

const { then } = Promise.prototype
const markHandled = (promise: Promise<unknown>): unknown => then.call(promise, undefined, () => {})

/**
 * Makes a promise safe for a job to await late, or never. If it rejects once the attempt has ended, so are
 * those that `then`, `catch` and `finally` made from it, also on runtimes whose reports cannot be filtered.
 */
export function safeToAwaitLate<T>(promise: Promise<T>, attempt: { readonly ended: boolean }): Promise<T> {
  const derived: Promise<unknown>[] = []
  let isAborted = false
  promise.catch((error) => {
    isAborted = attempt.ended
    if (!isAborted) return
    markAsAbort(error)
    derived.forEach(markHandled)
  })

  function track<P extends Promise<unknown>>(parent: P): P {
    function value(...handlers: Parameters<typeof then>): Promise<unknown> {
      const child = then.apply(parent, handlers)
      if (isAborted) markHandled(child)
      else derived.push(child)
      return track(child)
    }
    return Object.defineProperty(parent, 'then', { value, configurable: true, writable: true })
  }
  return track(promise)
}
