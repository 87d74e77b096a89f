import { formatNumber } from '../format.js'

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

const UNITS = [
  ['d', DAY],
  ['h', HOUR],
  ['min', MINUTE],
  ['s', SECOND],
] as const

export const number = (value: number): string => formatNumber('en', value)

export const plural = (count: number, noun: string): string =>
  `${number(count)} ${noun}${count === 1 ? '' : 's'}`

/** As in "250 ms", "4.2 s" or "3 min 5 s". */
export function duration(time: number): string {
  if (time < SECOND) return `${Math.max(Math.round(time), 0)} ms`
  if (time < MINUTE) return `${number(time / SECOND)} s`
  const index = UNITS.findIndex(([, length]) => time >= length)
  let left = time
  return UNITS.slice(index, index + 2)
    .flatMap(([unit, length]) => {
      const amount = Math.floor(left / length)
      left %= length
      return amount > 0 ? [`${number(amount)} ${unit}`] : []
    })
    .join(' ')
}

/** As in "3 min ago" or "in 2 h". */
export function relative(time: number, now: number): string {
  const distance = Math.abs(time - now)
  if (distance < SECOND) return 'just now'
  const [unit, length] = UNITS.find(([, one]) => distance >= one * 1.5) ?? UNITS[3]
  const amount = `${number(Math.round(distance / length))} ${unit}`
  return time < now ? `${amount} ago` : `in ${amount}`
}

/** As in "2026-01-31 14:05:09 UTC". */
export const instant = (time: number): string =>
  new Date(time)
    .toISOString()
    .replace('T', ' ')
    .replace(/\.\d+Z$/, ' UTC')

export function size(bytes: number): string {
  if (bytes < 1024) return plural(bytes, 'byte')
  if (bytes < 1024 ** 2) return `${number(bytes / 1024)} KiB`
  return bytes < 1024 ** 3 ? `${number(bytes / 1024 ** 2)} MiB` : `${number(bytes / 1024 ** 3)} GiB`
}

export const capitalized = (word: string): string => word.charAt(0).toUpperCase() + word.slice(1)

/** Never ends in half of a surrogate pair. */
export const clip = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length).replace(/[\ud800-\udbff]$/, '')}…` : text
