// Answers for the spaces whose authority is an account here: credentials and the writer set.
import { isHostedHere, needActive } from './identity.mjs'
import { PublicKey } from './keys.mjs'
import { MEMBER, mayWrite, needReader, needSupported, publishedWrites } from './policies.mjs'
import { needCredential } from './presentation.mjs'
import { needNotify, register, relay, relayDeletion, unregister } from './registrations.mjs'
import { dropRepo, findRepo, openRepo } from './repo.mjs'
import { firstUse, state } from './state.mjs'
import { authorityOf, isDid, isJsonDigest, isTid, jsonBytes, nextTid, tidAt } from './syntax.mjs'
import { mintCredential, spaceHostOf, verifyAttestation, verifyDelegation, verifyServiceAuth } from './tokens.mjs'
import { need, orRefuse, pageSize } from './xrpc.mjs'

export const REPO_WRITE = 'com.atproto.space.defs#repoWrite'
export const REPO_REMOVED = 'com.atproto.space.defs#repoRemoved'
const CLOCK_SKEW_MS = 300_000

const spaces = new Map()
const deleted = new Set()

export function findSpace(uri) {
  authorityOf(uri)
  need(spaces.has(uri), `no space ${uri}`, 'SpaceNotFound')
  return spaces.get(uri)
}

async function sequence(space, change, notify = true) {
  const prevSpaceRev = space.rev
  space.rev = nextTid()
  const entry = { ...change, spaceRev: space.rev }
  // Set anew, so that the map stays in order of spaceRev.
  space.writers.delete(entry.repo)
  space.writers.set(entry.repo, entry)
  if (notify) await relay(space.uri, { ...entry, prevSpaceRev })
}

export const repoUpdate = (space, repo, { rev, data }) => ({ space, repo, repoRev: rev, data: jsonBytes(data) })

export async function acceptWrite({ space: uri, repo, repoRev, data }, notify) {
  const space = findSpace(uri)
  need(repoRev <= tidAt((Date.now() + CLOCK_SKEW_MS) * 1000), 'repoRev is in the future', 'FutureRev')
  need(await mayWrite(space, repo), 'no write access', 'Forbidden', 403)
  if (repoRev > (space.writers.get(repo)?.repoRev ?? '')) await sequence(space, { $type: REPO_WRITE, repo, repoRev, data }, notify)
}

/** Given a space that exists, replaces its policy and members. */
export async function createSpace(uri, policy, members) {
  const authority = authorityOf(uri)
  need(isHostedHere(authority), `${authority} is not an account here`)
  needSupported(policy)
  const space = Object.assign(spaces.get(uri) ?? { uri, authority, writers: new Map() }, { policy, members })
  spaces.set(uri, space)
  deleted.delete(uri)

  for (const { $type, repo } of policy.$type === MEMBER ? [...space.writers.values()] : []) {
    if ($type === REPO_WRITE && !(await mayWrite(space, repo))) await sequence(space, { $type: REPO_REMOVED, repo })
  }
  const writes = publishedWrites(space, findRepo(uri, authority)?.head.records ?? new Map())
  if (writes.length) await acceptWrite(repoUpdate(uri, authority, openRepo(uri, authority).commit(writes)))
}

export async function deleteSpace(uri) {
  dropRepo(uri, findSpace(uri).authority)
  spaces.delete(uri)
  deleted.add(uri)
  await relayDeletion(uri)
}

async function authorizeSpaceSync({ space: uri, credentialKey, delegationToken, clientAttestation, notify }, headers) {
  need(!deleted.has(uri), 'the space was deleted', 'SpaceDeleted')
  need(headers.authorization === undefined, 'this method takes no Authorization header')
  await orRefuse(400, 'InvalidRequest', () => PublicKey.fromDid(credentialKey))
  if (notify !== undefined) needNotify(notify)
  const space = findSpace(uri)
  await needActive(space.authority)

  const user = delegationToken === undefined ? undefined : await verifyDelegation(delegationToken, uri)
  const clientId = clientAttestation === undefined ? undefined : await verifyAttestation(clientAttestation, uri)
  await needReader(space, user, clientId).catch((refusal) => {
    if (notify) unregister(uri, notify)
    throw refusal
  })

  const seconds = state.faults.credentialSeconds ?? 600
  if (notify) await register(uri, notify, seconds)
  // The proposal only advises a fresh key, but a syncer that keeps one has made a mistake.
  need(firstUse('credentialKey', credentialKey), 'the credentialKey was used before')
  return { credential: await mintCredential(uri, credentialKey, seconds), spaceRev: space.rev }
}

async function listWriters({ space: uri, cursor, limit }, headers) {
  await needCredential(headers, uri, authorityOf(uri))
  need(cursor === undefined || isTid(cursor), 'the cursor is not a space revision')
  const { authority, writers } = findSpace(uri)
  await needActive(authority)
  const remaining = [...writers.values()].filter(({ spaceRev }) => spaceRev > (cursor ?? ''))
  const repos = remaining.slice(0, pageSize(limit, writers.size))
  return { repos, cursor: repos.length < remaining.length ? repos.at(-1).spaceRev : undefined }
}

async function notifyRepoUpdate(input, headers) {
  const { space, repo, repoRev, data } = input
  need(isDid(repo) && isTid(repoRev) && isJsonDigest(data), 'repo, repoRev or data is malformed')
  const { aud } = await verifyServiceAuth(headers, repo, 'com.atproto.space.notifyRepoUpdate')
  // The proposal names the bare DID, and some implementations add the service.
  need([authorityOf(space), spaceHostOf(space)].includes(aud), `aud ${aud} is not the authority`, 'InvalidToken', 401)
  await acceptWrite(input)
}

export const spaceHostMethods = {
  'POST com.atproto.space.authorizeSpaceSync': authorizeSpaceSync,
  'GET com.atproto.space.listWriters': listWriters,
  'POST com.atproto.space.notifyRepoUpdate': notifyRepoUpdate,
}
