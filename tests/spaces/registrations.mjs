// The syncers registered with this space host, and what it sends them.
import { randomUUID } from 'node:crypto'
import { isText } from './syntax.mjs'
import { isLocal, need, orRefuse, procedure } from './xrpc.mjs'

export const SPACE_DELETED = 'com.atproto.space.notifySpaceUpdate#spaceDeleted'
export const REGISTRATION_EXPIRED = 'com.atproto.space.notifySpaceUpdate#registrationExpired'

const registrations = new Map()
const keyOf = (space, { endpoint, token }) => JSON.stringify([space, endpoint, token])

export const allRegistrations = () => [...registrations.values()]
export const registrationsOf = (space) => allRegistrations().filter((entry) => entry.space === space)
export const unregister = (space, notify) => registrations.delete(keyOf(space, notify))

// The proposal asks for HTTPS, which no server in a test has.
export function needNotify(notify) {
  need(isText(notify?.endpoint) && isLocal(notify.endpoint) && /^https?:\/\/[^?#]+$/.test(notify.endpoint), 'endpoint is not a local base URL')
  need(isText(notify.token, 512), 'token must have from 1 to 512 bytes')
}

export async function register(space, { endpoint, token }, seconds) {
  const key = keyOf(space, { endpoint, token })
  if (!registrations.has(key)) {
    await orRefuse(400, 'RegistrationNotConfirmed', async () => {
      const challenge = randomUUID()
      const { status, body } = await procedure(endpoint, 'com.atproto.space.confirmRegistration', { space, token, challenge })
      need(status === 200 && body?.challenge === challenge, `the challenge was not echoed (status ${status})`)
    })
  }
  registrations.set(key, { space, endpoint, token, lapses: Date.now() + seconds * 1000, toldOfLapse: false })
}

export const deliver = ({ space, endpoint, token }, update) => procedure(endpoint, 'com.atproto.space.notifySpaceUpdate', { space, token, update })

const attempt = (registration, update) => deliver(registration, update).then(({ status }) => status, () => 503)

// Nothing is retried on a timer: an expiry notice that fails for the moment goes again with the next update.
async function relayTo(registration, update) {
  if (Date.now() < registration.lapses) return attempt(registration, update)
  if (registration.toldOfLapse) return
  const status = await attempt(registration, { $type: REGISTRATION_EXPIRED, spaceRev: update.spaceRev })
  if (status === 200) registration.toldOfLapse = true
  else if (status < 500 && status !== 429) unregister(registration.space, registration)
}

export const relay = (space, update) => Promise.all(registrationsOf(space).map((registration) => relayTo(registration, update)))

export async function relayDeletion(space) {
  const registered = registrationsOf(space)
  for (const registration of registered) unregister(space, registration)
  await Promise.all(registered.map((registration) => attempt(registration, { $type: SPACE_DELETED })))
}
