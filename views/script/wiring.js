export const HEADER = 'Hono-Worker'

/** The element whose data attributes say what the page follows. */
export const wiring = () => document.getElementById('hono-worker')

export const here = () => location.href.split('#')[0]
