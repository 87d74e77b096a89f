// What the samples in the docs use without defining it: the guide's setup, and the reader's own functions.
import type { Hono } from 'hono'
import type { Workers } from 'hono-worker'

declare global {
  type Env = {
    Variables: { user: { id: string; email: string; isAdmin: boolean } }
  }
  const app: Hono<Env>
  const workers: Workers
  const createWorkers: typeof import('hono-worker').createWorkers
  const html: typeof import('hono/html').html

  const webhookSecret: string
  function drawRow(row: number): number
  function fetchOrders(month: string): Promise<number[]>
  function findPapers(topic: string): Promise<string[]>
  function notify(message: string): Promise<void>
  function orderVideo(title: string, order: { reference: string; idempotencyKey: string }): Promise<void>
  function reportOn(shop: string): Promise<string>
  function salesCsv(month: string): Promise<string>
  function saveShop(shop: string, fields: unknown): Promise<void>
  function sendEmail(email: { to: string; text: string; idempotencyKey: string }): Promise<void>
  function sendInvoice(order: number, idempotencyKey: string): Promise<void>
  function summarise(papers: string[]): Promise<string>
  function totalOf(what: string): Promise<number>
}
