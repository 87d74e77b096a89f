// Why a queued Worker has not begun. Each answer is read at most once a second, however many pages ask.
import { type Cap, type Places, Room } from '../engine/caps.js'
import type { Engine } from '../engine/engine.js'
import type { WorkerRecord } from '../engine/record.js'
import { capsOf, type Definition } from '../jobs/definition.js'
import { after } from '../support/timers.js'

interface Services {
  engine: Engine
  definitions: Map<string, Definition>
}

function forASecond<T>(
  known: Map<string, Promise<T | undefined>>,
  key: string,
  read: () => Promise<T>,
): Promise<T | undefined> {
  if (known.size === 0) after(1000, () => known.clear())
  const answer = known.get(key) ?? read().catch(() => undefined)
  known.set(key, answer)
  return answer
}

export class QueueStatus {
  readonly #services: Services
  readonly #positions = new Map<string, Promise<number | undefined>>()
  readonly #places = new Map<string, Promise<Places | undefined>>()

  constructor(services: Services) {
    this.#services = services
  }

  position(record: WorkerRecord): Promise<number | undefined> {
    return forASecond(this.#positions, record.id, () => this.#services.engine.queries.position(record))
  }

  async blockedBy({ id, name, scope, state, runAt }: WorkerRecord): Promise<Cap | undefined> {
    const { engine, definitions } = this.#services
    const definition = definitions.get(name)
    const caps = state === 'queued' && runAt <= Date.now() && definition && capsOf(definition.settings)
    const places = caps && (await forASecond(this.#places, name, () => engine.queries.places(name)))
    return places ? new Room(places, caps, { id, scope, returning: false }).refusal(scope) : undefined
  }
}
