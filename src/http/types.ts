import type { Context, Next, TypedResponse, ValidationTargets } from 'hono'
import type { Text } from '../../views/loading/text.js'
import type { FailedView, LoadingView } from '../../views/loading/types.js'
import type { Job, JobOptions, Scope } from '../jobs/types.js'

// biome-ignore lint/suspicious/noExplicitAny: stands for what TypeScript cannot see from a route's other handlers
type Unseen = any

type Awaitable<T> = T | Promise<T>

// `C` is the route's own Context. TypeScript 5.9 and later work it out from the `app.get()` call around
// ours, but only for a parameter whose type is conditional on it, and only while no type parameter has a
// default or a candidate. What an inline validator or an earlier `.page()` adds is inferred too late.
type Validated<I> = keyof I extends never ? { out: Record<keyof ValidationTargets, Unseen> } : I

type ContextWith<C, Variables> =
  C extends Context<infer E, infer P, infer I>
    ? Context<E & { Variables: Variables }, P, Validated<I>>
    : Context<Unseen, Unseen, Unseen> & { var: Variables }

/** A function of the route's context. */
export type FromContext<C, T, Variables = unknown> = C extends unknown
  ? (c: ContextWith<C, Variables>) => Awaitable<T>
  : never

/** A piece of HTML or a whole document, as JSX, an `html` template, or the Response of `c.render()`. */
type View<C, Model> = C extends unknown
  ? (view: Model, c: ContextWith<C, unknown>) => Awaitable<string | Response>
  : never

export interface PageOptions<C = unknown> {
  /** Draws the loading page. It is drawn again at each change, and needs no wiring. */
  loading?: View<C, LoadingView>
  /** Draws the page of a Worker that failed, was cancelled, was not found or was refused. */
  failed?: View<C, FailedView>
  /** The loading page's heading. Default: "Getting your page ready". */
  title?: string | FromContext<C, string>
  /** The URL of a picture above the heading. Default: none. */
  image?: string | FromContext<C, string>
  /** Replaces words of the built-in views, to translate them. */
  text?: Partial<Text> | FromContext<C, Partial<Text>>
  /** Milliseconds that a hit waits for the finish before it gets a loading page. Default: 100. */
  grace?: number
  /** Gives the loading page a Cancel button. Everyone in the scope can press it. Default: false. */
  cancellable?: boolean
  /**
   * Keeps the request waiting for the real response, however long that takes, and never answers 202.
   * Default, also when the function gives `undefined`: on for clients that cannot poll, such as `<img>`.
   */
  hold?: boolean | FromContext<C, boolean | undefined>
  /** Other origins whose pages may cancel and retry, such as `'https://app.example.com'`. Default: none. */
  origins?: readonly string[]
}

export interface HandlerOptions {
  /**
   * The function that the app gives to `app.onError`. It is called at each throw of a wrapped handler, with
   * the handler's context. A response below 500 is stored as the page; any other leaves the attempt failed.
   */
  onError?(error: Error, c: Context<Unseen, Unseen, Unseen>): Awaitable<Response>
}

export interface WrapOptions<C = unknown> extends JobOptions, PageOptions<C>, HandlerOptions {
  /** Names the job in storage, logs and the dashboard. */
  name: string
  /** Who shares the page: `'public'`, or a function that gives, say, the user's id. Giving nothing is an error. */
  scope: 'public' | FromContext<C, Scope | null | undefined>
  /** What tells this route's pages apart. Default: host, path and sorted query, without tracking parameters. */
  key?: FromContext<C, unknown>
  /** Gives the words by which `workers.reset({ tag })` and `workers.list({ tag })` find this request's page. */
  tags?: FromContext<C, readonly string[]>
  /** Gives a value of up to 4 KiB that says what the Worker is for. It is stored at the start, as the Worker's `meta`. */
  meta?: FromContext<C, unknown>
}

// A type parameter for the handler's response would have a candidate too early, and so lose `C`. `wrap` therefore
// infers all of its arguments as one tuple, which has none until each callback in it has its context.

type Answered = Awaitable<Response | TypedResponse>

/** Hono types a handler from `createHandlers()` as one that may also be middleware, and give nothing. */
// biome-ignore lint/suspicious/noConfusingVoidType: as in Hono's MiddlewareHandler
export type HandlerResult = Answered | Promise<Answered | void>

type Returned<Handler> = Handler extends (...args: never) => infer R ? Exclude<Awaited<R>, void> : never

type AlwaysAnswers<Handler> = Extract<Handler, (...args: never) => Answered>

/** Hono 4.8 forgets the response's type in the middleware half of such a handler, so the other half decides. */
export type ResponseOf<Handler> = Returned<
  [AlwaysAnswers<Handler>] extends [never] ? Handler : AlwaysAnswers<Handler>
>

export type WrappedHandler<C, R = Awaitable<Response>> = C extends unknown
  ? (c: ContextWith<C, { job: Job }>, next: Next) => R
  : never

interface JobPageBase<C> extends PageOptions<C> {
  /** Who shares the Worker, as given to `.start()`. Default: `'public'`. */
  scope?: 'public' | FromContext<C, Scope | null | undefined, Record<string, Unseen>>
  /** The variable that gets the result. Its age in milliseconds goes in the same name plus `Age`. Default: `'result'`. */
  as?: string
}

export interface JobPageOptions<C, Input> extends JobPageBase<C> {
  /** Gives the job's input. The route starts the job if need be. */
  input?: FromContext<C, Input, Record<string, Unseen>>
  /** Gives the id of a Worker that `.start()` made. The route starts nothing. */
  id?: FromContext<C, string | undefined, Record<string, Unseen>>
}

type NameOf<Options> = Options extends { as: infer Name extends string } ? Name : 'result'

type ResultVariables<Name extends string, Result> = Record<Name, Result> & Record<`${Name}Age`, number>

/** Refuses an unknown option. TypeScript does that by itself only for options whose type it does not infer. */
export type NoOthers<Given, Known> = Record<Exclude<keyof Given, keyof Known>, never>

/** A job that takes an input needs `input` or `id`. */
export type Checked<Options, Input> = NoOthers<Options, JobPageOptions<unknown, Input>> &
  (undefined extends Input ? unknown : { input: unknown } | { id: unknown })

/** In an OpenAPI route's `middleware`, the context is one of any route. That says nothing, and is left out. */
type KnownRoute<C> = C extends Context<infer _, infer P> ? (unknown extends P ? unknown : C) : C

export type PageMiddleware<C, Options, Result> = (
  // biome-ignore lint/complexity/noBannedTypes: Hono's own type for a route with no validated input
  c: KnownRoute<C> & Context<{ Variables: ResultVariables<NameOf<Options>, Result> }, string, {}>,
  next: Next,
  // biome-ignore lint/suspicious/noConfusingVoidType: as in Hono's MiddlewareHandler
) => Promise<Response | void>
