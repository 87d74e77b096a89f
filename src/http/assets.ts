import { gzipSync } from 'node:zlib'
import type { Context } from 'hono'
import { assets } from '../../views/assets.generated.js'

export type AssetName = keyof typeof assets

const compressed = new Map<AssetName, Uint8Array<ArrayBuffer>>()

export const assetVersion = (name: AssetName): string => assets[name].version

/** During a deploy a page may ask a process of another version; that answer is not to be kept. */
export function serveAsset(c: Context, name: AssetName, version: string | undefined): Response {
  const { body } = assets[name]
  c.header(
    'Content-Type',
    name.endsWith('.js') ? 'text/javascript; charset=utf-8' : 'text/css; charset=utf-8',
  )
  c.header(
    'Cache-Control',
    version === assetVersion(name) ? 'private, max-age=31536000, immutable' : 'no-store',
  )
  c.header('Vary', 'Accept-Encoding', { append: true })
  if (!/\bgzip\b(?!\s*;\s*q=0(?![.\d]*[1-9]))/.test(c.req.header('accept-encoding') ?? ''))
    return c.body(body, 200)

  const bytes = compressed.get(name) ?? new Uint8Array(gzipSync(body, { level: 9 }))
  compressed.set(name, bytes)
  c.header('Content-Encoding', 'gzip')
  return c.body(bytes, 200)
}

/** The variable that Hono's `secureHeaders` sets when its policy has `NONCE`. */
export const nonceOf = (c: Context): string | undefined => c.get('secureHeadersNonce')
