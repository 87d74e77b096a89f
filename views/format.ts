const UNITS = [
  ['day', 86_400_000],
  ['hour', 3_600_000],
  ['minute', 60_000],
  ['second', 1000],
] as const

/** Making an `Intl` formatter costs far more than using one. */
const formatters = new Map<string, unknown>()

function formatter<T>(name: string, make: () => T): T {
  if (formatters.size > 500) formatters.clear()
  if (!formatters.has(name)) formatters.set(name, make())
  return formatters.get(name) as T
}

function rounded(time: number): { unit: (typeof UNITS)[number][0]; amount: number } {
  const [unit, length] = UNITS.find(([, one]) => time >= one * 1.5) ?? UNITS[3]
  return { unit, amount: Math.max(Math.round(time / length), 1) }
}

export const formatNumber = (lang: string, value: number): string =>
  formatter(`number ${lang}`, () => new Intl.NumberFormat(lang, { maximumFractionDigits: 1 })).format(value)

/** As in "3 minutes". */
export function formatDuration(lang: string, time: number): string {
  const { unit, amount } = rounded(time)
  const options = { style: 'unit', unit, unitDisplay: 'long' } as const
  return formatter(`${unit} ${lang}`, () => new Intl.NumberFormat(lang, options)).format(amount)
}

/** As in "in 3 minutes". */
export function formatWait(lang: string, time: number): string {
  const { unit, amount } = rounded(time)
  return formatter(`wait ${lang}`, () => new Intl.RelativeTimeFormat(lang)).format(amount, unit)
}

/** The server does not know the visitor's time zone, so this names its own. */
export function formatDate(lang: string, date: Date): string {
  const options: Intl.DateTimeFormatOptions = {
    year: 'numeric',
    month: 'short',
    day: 'numeric',
    hour: 'numeric',
    minute: '2-digit',
    timeZoneName: 'short',
  }
  return formatter(`date ${lang}`, () => new Intl.DateTimeFormat(lang, options)).format(date)
}

export const formatPercent = (lang: string, percent: number): string =>
  formatter(`percent ${lang}`, () => new Intl.NumberFormat(lang, { style: 'percent' })).format(percent / 100)

/** As in "0.4s" or "12s". */
export function formatStepTime(lang: string, time: number): string {
  const options = { style: 'unit', unit: 'second', unitDisplay: 'narrow', maximumFractionDigits: 1 } as const
  const seconds = time < 10_000 ? time / 1000 : Math.round(time / 1000)
  return formatter(`seconds ${lang}`, () => new Intl.NumberFormat(lang, options)).format(seconds)
}

const twoDigits = (value: number): string => String(value).padStart(2, '0')

/** As in "1:05" or "2:01:05". */
export function formatClock(time: number): string {
  const seconds = Math.floor(time / 1000)
  const minutes = Math.floor(seconds / 60)
  const lead = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${twoDigits(minutes % 60)}`
  return `${lead}:${twoDigits(seconds % 60)}`
}

/** `title` is empty if it is the default one and the wait is over, as it would then be untrue. */
export const formatTabTitle = (headline: string | undefined, title: string): string =>
  [headline, title].filter(Boolean).join(' · ')
