// What a test can ask for, as `POST /control/<name>`. A `tweak` is `{header, claims, signer}` for the JWT that the call makes.
import { decodeJwt } from 'jose'
import { clientIdOf } from './apps.mjs'
import { endpointOf, isHostedHere, rotateKem } from './identity.mjs'
import { P256, PrivateKey } from './keys.mjs'
import { checkAccess } from './policies.mjs'
import { present } from './presentation.mjs'
import { allRegistrations, deliver, registrationsOf } from './registrations.mjs'
import { Repo, findRepo, openRepo } from './repo.mjs'
import { acceptWrite, createSpace, deleteSpace, findSpace, repoUpdate } from './space-host.mjs'
import { state } from './state.mjs'
import { authorityOf, base64, isTid } from './syntax.mjs'
import { mintAttestation, mintDelegation, mintServiceAuth, spaceHostOf, verifyCredential } from './tokens.mjs'
import { Refusal, bearer, merge, methodUrl, need, procedure, send } from './xrpc.mjs'

const FAULTS = [
  'archive',
  'credentialSeconds',
  'error',
  'extraOps',
  'headerMismatch',
  'noMac',
  'oldRev',
  'otherRepo',
  'relabel',
  'syncerDown',
  'wrongDigest',
  'wrongMac',
  'wrongValue',
]
const FAULT_CHOICES = { archive: ['truncated', 'unordered', 'missingRecord'], wrongDigest: ['ops', 'all'] }

/** By their did:key, so that a credential that a test has altered still finds its key. */
const credentialKeys = new Map()

const hostUrl = (space) => endpointOf(spaceHostOf(space))

// A misspelt fault would otherwise let its test pass against an honest host.
function faults(wanted) {
  for (const [name, value] of Object.entries(wanted)) {
    need(FAULTS.includes(name) && (!value || (FAULT_CHOICES[name]?.includes(value) ?? true)), `no fault ${name}: ${JSON.stringify(value)}`)
  }
  state.faults = wanted
}

async function notifyRepoUpdate({ space, repo, input, tweak }, head = (findRepo(space, repo) ?? new Repo()).head) {
  const method = 'com.atproto.space.notifyRepoUpdate'
  const token = await mintServiceAuth(repo, authorityOf(space), method, tweak)
  return procedure(await hostUrl(space), method, merge(repoUpdate(space, repo, head), input), bearer(token))
}

async function write({ space, repo, writes, notify, tweak }) {
  const authority = authorityOf(space)
  need(isHostedHere(repo), `${repo} is not an account here`)
  if (repo === authority) findSpace(space)
  const head = openRepo(space, repo).commit(writes)
  const commit = { rev: head.rev, data: base64(head.data) }
  if (!isHostedHere(authority)) return notify === false ? commit : { ...commit, ...(await notifyRepoUpdate({ space, repo, tweak }, head)) }
  try {
    await acceptWrite(repoUpdate(space, repo, head), notify !== false)
    return commit
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    // The records stay in the account's repo, outside the writer set.
    return { ...commit, status: error.status, body: error.body }
  }
}

function compact({ space, repo }) {
  need(findRepo(space, repo), `${repo} has no repo in ${space}`)
  findRepo(space, repo).compact()
}

async function authorize({ space, delegationToken, clientAttestation, notify, input }) {
  const key = new PrivateKey(P256)
  credentialKeys.set(key.public.did, key)
  const sent = merge({ space, credentialKey: key.public.did, delegationToken, clientAttestation, notify }, input)
  const { status, body } = await procedure(await hostUrl(space), 'com.atproto.space.authorizeSpaceSync', sent)
  if (status !== 200) return { status, body }
  const claims = await verifyCredential(body?.credential, sent.space)
  need(claims.cnf.kid === sent.credentialKey, 'cnf.kid is not the credentialKey')
  need(body.spaceRev === undefined || isTid(body.spaceRev), 'spaceRev is not a TID')
  return { status, body, claims }
}

function unverifiedClaims(token) {
  try {
    return decodeJwt(token)
  } catch {
    return {}
  }
}

async function call({ credential, method, params, audience, wrongKey, ...signing }) {
  const { sub: space = params?.space, cnf } = unverifiedClaims(credential)
  const key = (!wrongKey && credentialKeys.get(cnf?.kid)) || new PrivateKey(P256)
  const url = methodUrl(await hostUrl(space), method, params)
  return send(url, { headers: await present(url, credential, key, audience ?? params?.repo ?? authorityOf(space), signing) })
}

async function notifySyncer({ space, update, token }) {
  let last
  for (const registration of registrationsOf(space)) last = await deliver({ ...registration, token: token ?? registration.token }, update)
  need(last, `no syncer is registered for ${space}`)
  return last
}

function report() {
  const { requests, notifications, revoked } = state
  return { requests, notifications, revoked, registrations: allRegistrations().map(({ space, endpoint, token }) => ({ space, endpoint, token })) }
}

export const controls = {
  attest: ({ space, app, tweak }) => ({ token: mintAttestation(clientIdOf(app), space, tweak), clientId: clientIdOf(app) }),
  authorize,
  call,
  checkAccess,
  compact,
  createSpace: ({ space, policy: { members: inPolicy, ...policy }, members }) => createSpace(space, policy, members ?? inPolicy ?? {}),
  deleteSpace: ({ space }) => deleteSpace(space),
  faults,
  notifyRepoUpdate,
  notifySyncer,
  rotateKem: ({ did }) => rotateKem(did),
  state: report,
  token: async ({ space, as, tweak }) => ({ token: await mintDelegation(as, space, tweak) }),
  write,
}
