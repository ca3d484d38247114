// Serves space repos to syncers, truthfully or with the faults that a test has set.
import { isHostedHere, needActive, resolve } from './identity.mjs'
import { sha256 } from './keys.mjs'
import { macHeaders, readMacRequest } from './mac.mjs'
import { needCredential } from './presentation.mjs'
import { findRepo, makeRecord, star } from './repo.mjs'
import { sessionDid } from './sessions.mjs'
import { firstUse, state } from './state.mjs'
import { authorityOf, isDid, isText, isTid, jsonBytes } from './syntax.mjs'
import { verifyServiceAuth } from './tokens.mjs'
import { Reply, jsonReply, need, orRefuse, pageSize } from './xrpc.mjs'

const OTHER_REPO = `did:plc:${'other'.padEnd(24, 'a')}`

/** Answers the MAC request, of which an account reading its own repo needs none. */
async function authorize(headers, space, repo) {
  if (/^Bearer /i.test(headers.authorization ?? '')) {
    return need((await sessionDid(headers)) === repo, 'a session reads only its own repo', 'Forbidden', 403)
  }
  await needCredential(headers, space, repo)
  return readMacRequest(headers, repo)
}

/** Answers the snapshot to serve, its commit, and the headers that vouch for the commit. */
async function read({ space, repo }, headers, wrongDigest = state.faults.wrongDigest === 'all') {
  authorityOf(space)
  need(isDid(repo), 'repo is not a DID')
  const request = await authorize(headers, space, repo)
  await needActive(repo)
  const found = findRepo(space, repo)
  need(found, `${repo} has no repo in this space`, 'RepoNotFound')
  const snapshot = state.faults.oldRev ? found.previous : found.head
  const data = wrongDigest ? sha256(snapshot.data) : snapshot.data
  const commit = { ver: 1, repo: state.faults.otherRepo ? OTHER_REPO : repo, space, rev: snapshot.rev, data }
  return { snapshot, commit, mac: request ? await macHeaders(request, commit) : {} }
}

const commitJson = (commit) => ({ ...commit, data: jsonBytes(commit.data) })

async function getLatestCommit(params, headers) {
  const { commit, mac } = await read(params, headers)
  return jsonReply(200, { commit: commitJson(commit) }, mac)
}

/** Copies a real record to a new key, unless the fault gives its own `collection`, `rkey` or `value`. */
function inventedOp({ rev, records }) {
  const [path, model] = [...records].at(-1) ?? ['com.example.record/self', { value: {} }]
  const wanted = { collection: path.split('/')[0], rkey: 'invented', value: model.value, ...state.faults.extraOps }
  const { cid, value } = makeRecord(wanted.collection, wanted.value)
  return { rev, collection: wanted.collection, rkey: wanted.rkey, cid, prev: null, value }
}

async function listRepoOps(params, headers) {
  const { since, cursor, limit, excludeValues = 'false' } = params
  const { extraOps, wrongDigest, wrongValue } = state.faults
  need(since === undefined || isTid(since), 'since is not a TID')
  need(cursor === undefined || /^op\d+$/.test(cursor), 'the cursor is not from this host', 'InvalidCursor')
  need(['true', 'false'].includes(excludeValues), 'excludeValues is not a boolean')
  const { snapshot, commit, mac } = await read(params, headers, Boolean(wrongDigest))

  // The lexicon has no error for a `since` older than the log, so only the digest shows the gap.
  const after = Number(cursor?.slice(2) ?? 0)
  const remaining = snapshot.log.filter(({ position, op }) => position > after && op.rev > (since ?? ''))
  const page = remaining.slice(0, pageSize(limit, snapshot.log.length))
  const more = page.length < remaining.length

  const ops = page.map(({ op, record }) => {
    const current = record && snapshot.records.get(`${op.collection}/${op.rkey}`) === record
    if (!current || excludeValues === 'true') return op
    return { ...op, value: wrongValue ? { ...record.value, altered: true, ...wrongValue } : record.value }
  })
  if (extraOps && !more) ops.push(inventedOp(snapshot))
  return jsonReply(200, { ops, commit: commitJson(commit), cursor: more ? `op${page.at(-1).position}` : undefined }, mac)
}

async function getRepo(params, headers) {
  const { snapshot, commit, mac } = await read(params, headers)
  const { archive } = state.faults
  const entries = [...snapshot.records].sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
  if (archive === 'missingRecord') entries.pop()
  // A lone record can be out of order only by appearing twice.
  if (archive === 'unordered' && entries.reverse().length === 1) entries.push(entries[0])
  const bytes = star(commit, entries)
  // Losing just the end byte leaves the digest right, so only the parser can notice.
  return new Reply(200, { 'content-type': 'application/octet-stream', ...mac }, archive === 'truncated' ? bytes.subarray(0, -1) : bytes)
}

async function notifyCredentialsRevoked({ space, credentials }, headers) {
  const { iss, aud } = await verifyServiceAuth(headers, authorityOf(space), 'com.atproto.space.notifyCredentialsRevoked')
  await orRefuse(401, 'InvalidToken', () => {
    need(isHostedHere(aud), `aud ${aud} is not the DID of an account here`)
    return resolve(aud)
  })
  need(Array.isArray(credentials) && credentials.length >= 1 && credentials.length <= 100, 'credentials must list from 1 to 100 IDs')
  need(credentials.every((jti) => isText(jti)), 'a credential ID is not a string')
  for (const jti of credentials) {
    if (firstUse('revoked', space, jti, aud)) state.revoked.push({ space, jti, iss, aud })
  }
}

export const repoHostMethods = {
  'GET com.atproto.space.getLatestCommit': getLatestCommit,
  'GET com.atproto.space.listRepoOps': listRepoOps,
  'GET com.atproto.space.getRepo': getRepo,
  'POST com.atproto.space.notifyCredentialsRevoked': notifyCredentialsRevoked,
}
