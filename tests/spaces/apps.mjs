// Applications: what a client publishes, and what a syncer answers.
import { REGISTRATION_EXPIRED, SPACE_DELETED } from './registrations.mjs'
import { REPO_REMOVED, REPO_WRITE } from './space-host.mjs'
import { state, urls } from './state.mjs'
import { authorityOf, isDid, isJsonDigest, isText, isTid } from './syntax.mjs'
import { APP_KEY_ID, appKey } from './tokens.mjs'
import { need } from './xrpc.mjs'

const appUrl = (name, file) => `${urls.own}/apps/${name}/${file}`

export const clientIdOf = (name) => appUrl(name, 'client-metadata.json')

export const jwks = (name) => ({ keys: [{ ...appKey(clientIdOf(name)).public.jwk, kid: APP_KEY_ID, alg: 'ES256', use: 'sig' }] })

export const clientMetadata = (name) => ({
  client_id: clientIdOf(name),
  client_name: name,
  redirect_uris: [appUrl(name, 'callback')],
  grant_types: ['authorization_code', 'refresh_token'],
  response_types: ['code'],
  scope: 'atproto space:*?authority=*&action=read',
  dpop_bound_access_tokens: true,
  token_endpoint_auth_method: 'private_key_jwt',
  token_endpoint_auth_signing_alg: 'ES256',
  ...(name.startsWith('uri') ? { jwks_uri: appUrl(name, 'jwks.json') } : { jwks: jwks(name) }),
})

const isSequenced = ({ repo, spaceRev, prevSpaceRev }) =>
  isDid(repo) && isTid(spaceRev) && (prevSpaceRev === undefined || (isTid(prevSpaceRev) && prevSpaceRev < spaceRev))

const updateChecks = new Map([
  [REPO_WRITE, (update) => isSequenced(update) && isTid(update.repoRev) && isJsonDigest(update.data)],
  [REPO_REMOVED, isSequenced],
  [SPACE_DELETED, () => true],
  [REGISTRATION_EXPIRED, ({ spaceRev }) => isTid(spaceRev)],
])

// Any token is taken and recorded, so that the test can judge it.
function admit({ space, token }) {
  need(!state.faults.syncerDown, 'the syncer is down', 'ServiceUnavailable', 503)
  authorityOf(space)
  need(isText(token, 512), 'token must have from 1 to 512 bytes')
}

function confirmRegistration(syncer, input) {
  admit(input)
  need(isText(input.challenge), 'no challenge')
  return { challenge: syncer.startsWith('deaf') ? `not-${input.challenge}` : input.challenge }
}

function notifySpaceUpdate(syncer, input) {
  admit(input)
  const { space, token, update } = input
  need(updateChecks.get(update?.$type)?.(update), 'the update is malformed')
  state.notifications.push({ syncer, space, token, update })
}

export const syncerMethods = (syncer) => ({
  'POST com.atproto.space.confirmRegistration': (input) => confirmRegistration(syncer, input),
  'POST com.atproto.space.notifySpaceUpdate': (input) => notifySpaceUpdate(syncer, input),
})
