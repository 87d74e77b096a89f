import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { cluster } from '../support/processes.js'

const KINDS = ['defined', 'wrapped']

// No lease runs out in these tests, so only seeing that the process is dead can pass them.
const lease = 3_600_000

inBrowser('an open loading page', () => {
  test.each(KINDS)('of a %s job carries on to the real page across a kill and a restart', async (kind) => {
    const site = cluster({ lease })
    const first = await site.start('a')
    const page = await visit(`${first.url}/${kind}/k`)
    await shows(page, 'Waiting in a')
    await first.kill()
    await site.start('b', { port: first.port })
    await shows(page, 'Waiting in b')
    site.open('k')
    await shows(page, 'Made by a then b')
  })

  test.each(KINDS)('of a %s job carries on when the sibling that runs it is killed', async (kind) => {
    const site = cluster({ lease })
    const first = await site.start('a')
    await fetch(`${first.url}/${kind}/k`)
    await site.noted({ type: 'waiting' })
    const page = await visit(`${(await site.start('b')).url}/${kind}/k`)
    await shows(page, 'Waiting in a')
    await first.kill()
    site.open('k')
    await shows(page, 'Made by a then b')
  })

  test.each(KINDS)('of a %s job cancels it in another process, and no page restarts it', async (kind) => {
    const site = cluster()
    const first = await site.start('a')
    const watching = await visit(`${first.url}/${kind}/k`)
    await shows(watching, 'Waiting in a')
    const cancelling = await visit(`${(await site.start('b')).url}/${kind}/k`)
    await cancelling.getByText('Cancel', { exact: true }).click()

    await site.noted({ type: 'aborted', by: 'a' })
    for (const page of [watching, cancelling]) await shows(page, 'Start again')
    expect((await watching.reload()).status()).toBe(410)
    expect(site.notes({ type: 'began' })).toHaveLength(1)
  })
})
