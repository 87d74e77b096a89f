/**
 * Calls `next` with a value, at once unless that is a promise. A hit or a start passes several functions that
 * may be async and seldom are, and an `await` for each would be a good part of its time.
 */
export function andThen<T, Result>(
  value: T | PromiseLike<T>,
  next: (value: T) => Result | Promise<Result>,
): Result | Promise<Result> {
  const isPending = typeof (value as PromiseLike<T> | undefined)?.then === 'function'
  return isPending ? Promise.resolve(value).then(next) : next(value as T)
}
