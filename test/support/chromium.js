import { chromium } from 'playwright-core'
import { findProgram } from '../../scripts/programs.js'

/** A host name that leads to loopback but is no secure context: no Sec-Fetch headers, no Web Locks. */
export const PLAIN_HOST = 'plain.test'

export const launchChromium = (executablePath = findProgram('chromium')) =>
  chromium.launch({
    executablePath,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-proxy-server',
      `--host-resolver-rules=MAP ${PLAIN_HOST} 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
    ],
  })
