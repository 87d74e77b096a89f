// `fetch()` decodes a compressed body, but leaves its `Content-Encoding` in place. A handler that passes
// such a response on may have copied it any number of times, so only the bytes can tell what they are.
import { brotliDecompressSync, constants, gunzipSync, inflateRawSync, inflateSync } from 'node:zlib'

interface Body {
  /** Its first `SAMPLE_SIZE` bytes. */
  sample: Buffer
  size: number
}

export const SAMPLE_SIZE = 64 * 1024

/** An encoding's own header and trailer take fewer bytes than this. */
const ENCODING_OVERHEAD = 32

/** Each of these describes the encoded bytes. */
const ENCODED_HEADERS = ['content-encoding', 'content-digest', 'repr-digest', 'content-md5']

/** `fetch()` leaves any other encoding as it is. */
const DECODED_BY_FETCH = /^(gzip|x-gzip|zstd|deflate|br)$/

/** The last one named is the outermost. */
const encodingOf = ({ headers }: Response): string =>
  headers.get('content-encoding')?.split(',').at(-1)?.trim().toLowerCase() ?? ''

export function dropFalseEncoding(headers: Record<string, string>, response: Response, body: Body): void {
  if (headers['content-encoding'] === undefined) return
  if (!isEncoded(response, body)) for (const name of ENCODED_HEADERS) delete headers[name]
}

/** Whether a body is short of its `declaredSize` because `fetch()` has decoded it, and not because it was cut. */
export function shrankByDecoding(response: Response, { sample, size }: Body, declaredSize: number): boolean {
  const encoding = encodingOf(response)
  if (!DECODED_BY_FETCH.test(encoding)) return false
  // `fetch()` has checked the length itself.
  if (response.url) return true
  if (!looksEncoded(encoding, sample, false)) return size > 0 || declaredSize <= ENCODING_OVERHEAD
  // Either it was cut, or it is an archive that was encoded once more, which adds very little.
  if (encoding.endsWith('gzip') && sample.length === size)
    return decodes(gunzipSync, sample, constants.Z_FINISH)
  return declaredSize - size <= ENCODING_OVERHEAD + size / 1000
}

function isEncoded(response: Response, { sample, size }: Body): boolean {
  const encoding = encodingOf(response)
  // A decoded body may itself be an archive, such as a .tar.gz. Its length or its origin gives that away.
  const declaredSize = response.headers.get('content-length')
  if (declaredSize !== null && Number(declaredSize) !== size) return false
  if (declaredSize === null && response.url && encoding === 'gzip' && !process.versions.bun) return false
  return looksEncoded(encoding, sample, sample.length === size)
}

function looksEncoded(encoding: string, sample: Buffer, whole: boolean): boolean {
  switch (encoding) {
    case 'gzip':
    case 'x-gzip':
      return sample.toString('hex', 0, 2) === '1f8b'
    case 'zstd':
      return sample.toString('hex', 0, 4) === '28b52ffd'
    case 'deflate':
      return [inflateSync, inflateRawSync].some((inflate) =>
        decodes(inflate, sample, whole ? constants.Z_FINISH : constants.Z_SYNC_FLUSH),
      )
    case 'br':
      return decodes(
        brotliDecompressSync,
        sample,
        whole ? constants.BROTLI_OPERATION_FINISH : constants.BROTLI_OPERATION_FLUSH,
      )
    default:
      return true
  }
}

/** These formats have no signature, so the sample has to decode, with no byte left over. */
function decodes(
  decode: (bytes: Buffer, options: object) => unknown,
  sample: Buffer,
  finishFlush: number,
): boolean {
  try {
    const { engine } = Object(decode(sample, { finishFlush, info: true, maxOutputLength: 16 * SAMPLE_SIZE }))
    return sample.length > 0 && (engine?.bytesWritten ?? sample.length) === sample.length
  } catch (error) {
    return Object(error).code === 'ERR_BUFFER_TOO_LARGE'
  }
}
