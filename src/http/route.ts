// What `wrap` and `page` have in common, and their shared options.
import type { Context } from 'hono'
import { DEFAULT_TEXT, type Text } from '../../views/text.js'
import type { WorkerRecord } from '../engine/record.js'
import type { Core } from '../jobs/core.js'
import type { Definition, Target } from '../jobs/definition.js'
import { PUBLIC, scopeDigest } from '../jobs/identity.js'
import type { Scope } from '../jobs/types.js'
import {
  checkOptions,
  either,
  finiteDuration,
  flag,
  func,
  object,
  type Rules,
  rule,
  text,
} from '../support/options.js'
import type { Origin } from './detach.js'
import type { PageOptions } from './types.js'

export type PageSettings = PageOptions & { grace: number; cancellable: boolean }

export const PAGE_DEFAULTS: PageSettings = { grace: 100, cancellable: false }

export const PAGE_RULES: Rules<PageOptions> = {
  loading: func,
  failed: func,
  title: either(text, func),
  image: either(text, func),
  text: either(object, func),
  grace: finiteDuration(0),
  cancellable: flag,
}

export const SCOPE_OPTION = either(
  rule(`'${PUBLIC}'`, (value) => value === PUBLIC),
  func,
)

function isLanguage(value: unknown): boolean {
  try {
    return typeof value === 'string' && Intl.getCanonicalLocales(value).length > 0
  } catch {
    return false
  }
}

const TEXT_RULES = {
  ...Object.fromEntries(
    Object.keys(DEFAULT_TEXT).map((name) => [name, rule('a string', (value) => typeof value === 'string')]),
  ),
  lang: rule('a language tag such as "fr" or "pt-BR"', isLanguage),
}

export const checkText = (where: string, given: Partial<Text>): Partial<Text> =>
  checkOptions(`${where}, in "text"`, given, TEXT_RULES)

/** `options` over `defaults`. Two `text` objects are merged, so that a route can change one word. */
export function pageSettings(where: string, defaults: PageSettings, options: PageOptions): PageSettings {
  const settings = { ...defaults, ...options }
  if (typeof options.text === 'object') {
    settings.text = {
      ...(typeof defaults.text === 'object' && defaults.text),
      ...checkText(where, options.text),
    }
  }
  return settings
}

export type ScopeOption = typeof PUBLIC | ((c: Context) => unknown)

export const scopeOf = (c: Context, option: ScopeOption, job: string): string | Promise<string> =>
  option === PUBLIC ? '' : Promise.resolve(option(c)).then((scope) => scopeDigest(scope as Scope, job))

/** A request names its Worker by what it would be started with, or by id. */
export type Place = Target | { id: unknown; scope: string }

export interface Route {
  core: Core
  definition: Definition
  page: PageSettings
  /** Its pages are for one scope or one id, and must stay out of shared caches. */
  personal: boolean
  locate(c: Context): Promise<Place>
  /** Volunteers this request to run a queued Worker. Only a wrapped handler needs that. */
  offer?(origin: Origin, record: WorkerRecord): void
}
