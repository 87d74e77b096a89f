// Each kind of client, reduced to the requests that it makes until it has the real response.

const WAIT = { Prefer: 'wait=20' }

const unescaped = (attribute) => attribute.replaceAll('&quot;', '"').replaceAll('&amp;', '&')

async function pollAsPanel(app, first, headers) {
  let response = first
  while (response.status === 202) {
    const [, next, more] = /hx-get="(.*?)" hx-headers="(.*?)"/.exec(await textOf(response))
    const poll = { ...headers, ...WAIT, ...JSON.parse(unescaped(more)) }
    response = await app.request(unescaped(next), { headers: poll })
  }
  return response
}

/** `headers` are those of its first request, which the bare route is sent too. */
export const CLIENTS = {
  waiting: {
    headers: {},
    visit: (app, url, headers) => app.request(url, { headers: { ...headers, ...WAIT } }),
  },

  image: {
    headers: { 'Sec-Fetch-Dest': 'image' },
    visit: (app, url, headers) => app.request(url, { headers }),
  },

  following: {
    headers: {},
    async visit(app, url, headers) {
      let response = await app.request(url, { headers })
      while (response.status === 202) {
        const next = new URL(response.headers.get('location'), url)
        response = await app.request(next, { headers: { ...headers, ...WAIT } })
      }
      return response
    },
  },

  browser: {
    headers: { Accept: 'text/html' },
    async visit(app, url, headers) {
      let response = await app.request(url, { headers })
      while (response.status === 202) {
        const [, runs] = /data-ids="(.*?)"/.exec(await textOf(response))
        const poll = { ...headers, ...WAIT, 'Hono-Worker': `poll${runs}` }
        while ((await app.request(url, { headers: poll })).status === 202);
        const Cookie = `${headers.Cookie}; hono-worker-ticket-a=${runs}`
        response = await app.request(url, { headers: { ...headers, Cookie } })
      }
      return response
    },
  },

  panel: {
    headers: { 'HX-Request': 'true', 'HX-Target': 'sales' },
    async visit(app, url, { 'HX-Target': target, ...headers }) {
      const first = await app.request(url, { headers: { ...headers, 'HX-Target': target } })
      return pollAsPanel(app, first, headers)
    },
  },
}

function textOf({ body, headers }) {
  const encoding = headers.get('content-encoding')
  return new Response(encoding ? body.pipeThrough(new DecompressionStream(encoding)) : body).text()
}

export async function summary(response) {
  const headers = Object.fromEntries(response.headers)
  // This cookie is for the loading page, which a download leaves on screen.
  const cookies = response.headers.getSetCookie().filter((cookie) => !cookie.startsWith('hono-worker-saved='))
  return {
    status: response.status,
    headers: { ...headers, 'set-cookie': cookies },
    body: await textOf(response),
  }
}

/** `submit` sends `init`, and then follows the run with `headers`. `followed` is whether a GET has brought the response. */
const submitter = (client, follow, more) => ({
  headers: client.headers,
  async submit(app, url, init, headers) {
    const first = await app.request(url, { ...init, headers: { ...init.headers, ...more } })
    const followed = first.status === 202 || !!first.headers.get('location')?.includes('hono-worker-run')
    return { followed, response: followed ? await follow(app, url, first, headers) : first }
  },
})

const atLocation = (client) => (app, url, first, headers) =>
  client.visit(app, new URL(first.headers.get('location'), url), headers)

export const SUBMITTERS = {
  waiting: submitter(CLIENTS.waiting, undefined, WAIT),
  held: submitter(CLIENTS.image),
  following: submitter(CLIENTS.following, atLocation(CLIENTS.following)),
  browser: submitter(CLIENTS.browser, atLocation(CLIENTS.browser)),
  panel: submitter(CLIENTS.panel, (app, _, first, { 'HX-Target': __, ...headers }) =>
    pollAsPanel(app, first, headers),
  ),
}
