// Who may read and write under the three baseline policies.
import { endpointOf } from './identity.mjs'
import { authorityOf } from './syntax.mjs'
import { mintServiceAuth } from './tokens.mjs'
import { bearer, need, query } from './xrpc.mjs'

export const MEMBER = 'com.atproto.memberspace.policy'
const MANAGED = 'com.atproto.managedspace.policy'
const PERSONAL = 'com.atproto.personalspace.policy'

export function needSupported(policy) {
  need([PERSONAL, MEMBER, MANAGED].includes(policy?.$type), `no policy ${policy?.$type}`, 'UnsupportedPolicy')
  need(policy.$type !== MANAGED || /^did:[^#]+#.+$/.test(policy.managingApp), 'managingApp is not did#service')
}

export async function checkAccess({ app, space, repo, clientId, as, tweak }) {
  const method = 'com.atproto.managedspace.checkAccess'
  const token = await mintServiceAuth(as ?? authorityOf(space), app, method, tweak)
  return query(await endpointOf(app), method, { space, repo, clientId }, bearer(token))
}

/** A managing app that fails, or answers outside the lexicon, grants nothing. */
async function access({ uri, authority, policy, members }, repo, clientId) {
  if (repo === authority) return { read: true, write: true }
  if (policy.$type === MEMBER) return { read: policy.publicRead || members[repo]?.read, write: members[repo]?.write ?? policy.publicWrite }
  if (policy.$type === PERSONAL) return {}
  const { status, body } = await checkAccess({ app: policy.managingApp, space: uri, repo, clientId }).catch(() => ({}))
  return status === 200 && typeof body?.read === 'boolean' && typeof body.write === 'boolean' ? body : {}
}

export async function needReader(space, repo, clientId) {
  const { $type, allowedApps } = space.policy
  need($type !== MEMBER || !allowedApps || allowedApps.includes(clientId), 'the app is not allowed', 'AppNotAuthorized')
  // The reference PDS hides a managed space from those whom its app turns away.
  need((await access(space, repo, clientId)).read, 'no read access', $type === MANAGED ? 'SpaceNotFound' : 'AccountNotAuthorized')
}

export const mayWrite = async (space, repo) => Boolean((await access(space, repo)).write)

/** The writes that bring the authority's repo into line with what the policy publishes. */
export function publishedWrites({ policy, members }, records) {
  const wanted = new Map()
  if (policy.publishPolicy) wanted.set('com.atproto.space.policy/self', { policy })
  for (const [did, flags] of Object.entries(policy.publishMembers ? members : {})) wanted.set(`com.atproto.memberspace.member/${did}`, flags)
  const published = [...records.keys()].filter((path) => /^com\.atproto\.(space\.policy|memberspace\.member)\//.test(path))
  return [...new Set([...published, ...wanted.keys()])].map((path) => {
    const [collection, rkey] = path.split('/')
    return { collection, rkey, value: wanted.get(path) }
  })
}
