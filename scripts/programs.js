// The system programs that some suites need.
import { accessSync, constants, existsSync, readdirSync } from 'node:fs'
import { delimiter, join } from 'node:path'

export const PROGRAMS = {
  chromium: {
    commands: ['chromium', 'chromium-browser', 'google-chrome', 'chrome'],
    setting: 'CHROMIUM_PATH',
    debian: 'chromium',
    suites: 'browser',
  },
  // The same engine without a window, which opens a page in a third of the time. Chromium stands in if it is missing.
  headlessShell: {
    commands: ['chromium-headless-shell', 'chrome-headless-shell'],
    setting: 'HEADLESS_SHELL_PATH',
    debian: 'chromium-headless-shell',
  },
  firefox: {
    commands: ['firefox-esr', 'firefox'],
    setting: 'FIREFOX_PATH',
    debian: 'firefox-esr',
    suites: 'Firefox',
  },
  webkit: {
    commands: ['WebKitWebDriver'],
    setting: 'WEBKIT_DRIVER_PATH',
    debian: 'webkit2gtk-driver',
    suites: 'WebKit',
  },
  xvfb: { commands: ['Xvfb'], setting: 'XVFB_PATH', debian: 'xvfb', suites: 'WebKit' },
  redis: {
    commands: ['redis-server'],
    setting: 'REDIS_SERVER_PATH',
    debian: 'redis-server',
    suites: 'Redis',
  },
  postgres: { commands: ['postgres'], setting: 'POSTGRES_PATH', debian: 'postgresql', suites: 'Postgres' },
  pgbouncer: { commands: ['pgbouncer'], setting: 'PGBOUNCER_PATH', debian: 'pgbouncer', suites: 'PgBouncer' },
  nginx: { commands: ['nginx'], setting: 'NGINX_PATH', debian: 'nginx-light', suites: 'proxy' },
  curl: { commands: ['curl'], setting: 'CURL_PATH', debian: 'curl', suites: 'curl' },
  openssl: { commands: ['openssl'], setting: 'OPENSSL_PATH', debian: 'openssl', suites: 'TLS' },
  prlimit: { commands: ['prlimit'], setting: 'PRLIMIT_PATH', debian: 'util-linux', suites: 'full-disk' },
}

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}

/** Debian keeps the Postgres server off the path, in a folder for each version. The newest comes first. */
function postgresFolders(root = '/usr/lib/postgresql') {
  const versions = existsSync(root) ? readdirSync(root) : []
  return versions.sort((a, b) => b - a).map((version) => join(root, version, 'bin'))
}

export function onPath(commands) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', ...postgresFolders()]
  const suffix = process.platform === 'win32' ? '.exe' : ''
  return commands
    .flatMap((command) => folders.map((folder) => join(folder, command + suffix)))
    .find(isExecutable)
}

/** The program that an environment variable names, if it is set. */
export function chosenBy(setting) {
  const chosen = process.env[setting]
  if (chosen && !isExecutable(chosen)) throw new Error(`${setting} is ${chosen}, which is not a program`)
  return chosen
}

/** The path of one of `PROGRAMS`, or undefined if it is missing. */
export function findProgram(name) {
  const { commands, setting } = PROGRAMS[name]
  return chosenBy(setting) || onPath(commands)
}

export const missingPrograms = () => Object.keys(PROGRAMS).filter((name) => !findProgram(name))
