// The directory: upstream's accounts moved to this host, their keys, and did:web on localhost.
import { K256, P256, PrivateKey, PublicKey } from './keys.mjs'
import { urls } from './state.mjs'
import { isDid } from './syntax.mjs'
import { need, query, send } from './xrpc.mjs'

const kemKeys = new Map()

export const isHostedHere = (did) => isDid(did) && did.startsWith('did:plc:')

export function kemKey(did) {
  if (!kemKeys.has(did)) rotateKem(did)
  return kemKeys.get(did)
}

export function rotateKem(did) {
  kemKeys.set(did, new PrivateKey(P256))
}

const named = (did, fragment) => (entry) => entry.id === fragment || entry.id === did + fragment

/** Answers `{status, body}`, so that upstream's failures pass through. */
export async function plcDocument(did) {
  const { status, body } = await send(`${urls.upstream}/${did}`)
  if (status !== 200 || !body?.id) return { status, body }
  const kem = { id: `${did}#atproto_kem`, type: 'Multikey', controller: did, publicKeyMultibase: kemKey(did).public.multikey }
  const service = body.service?.map((entry) => (named(did, '#atproto_pds')(entry) ? { ...entry, serviceEndpoint: urls.own } : entry))
  return { status, body: { ...body, verificationMethod: [...(body.verificationMethod ?? []), kem], service } }
}

// Never cached, because tests rotate keys and restart servers.
export async function resolve(did) {
  const port = /^did:web:localhost%3A(\d+)$/.exec(did)?.[1]
  need(port || isHostedHere(did), `cannot resolve ${did}`)
  const { status, body } = await (port ? send(`http://localhost:${port}/.well-known/did.json`) : plcDocument(did))
  need(status === 200 && body?.id === did, `no document for ${did} (status ${status})`)
  return body
}

export async function signingKeyOf(did) {
  const method = (await resolve(did)).verificationMethod?.find(named(did, '#atproto'))
  need(method?.type === 'Multikey' && method.controller === did, `${did} has no #atproto Multikey`)
  return PublicKey.fromMultikey(method.publicKeyMultibase)
}

/** Takes `did#service`. */
export async function endpointOf(reference) {
  const [did, name] = reference.split('#')
  const service = (await resolve(did)).service?.find(named(did, `#${name}`))
  need(typeof service?.serviceEndpoint === 'string', `no service ${reference}`)
  need(name !== 'atproto_pds' || service.type === 'AtprotoPersonalDataServer', `${reference} has the type ${service.type}`)
  return service.serviceEndpoint
}

/** A DID that does not resolve gets a key too, so that a test can send a stranger's token. */
export async function signerFor(did) {
  const published = await signingKeyOf(did).catch(() => undefined)
  return new PrivateKey(published?.curve ?? K256, did)
}

/** Upstream keeps the accounts' status. */
export async function needActive(did) {
  const { body } = await query(urls.upstream, 'com.atproto.sync.getRepoStatus', { did })
  const errors = { takendown: 'RepoTakendown', suspended: 'RepoSuspended', deleted: 'RepoNotFound' }
  need(body?.active !== false, `${did} is not active`, errors[body?.status] ?? 'RepoDeactivated')
}
