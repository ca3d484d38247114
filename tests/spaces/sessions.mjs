// Password sessions, and the delegation tokens that they obtain.
import { randomBytes, randomUUID } from 'node:crypto'
import { SignJWT, jwtVerify } from 'jose'
import { isHostedHere, resolve } from './identity.mjs'
import { firstUse, urls } from './state.mjs'
import { isText } from './syntax.mjs'
import { mintDelegation } from './tokens.mjs'
import { bearerOf, need, orRefuse, query } from './xrpc.mjs'

const ACCESS = { typ: 'at+jwt', scope: 'com.atproto.access', life: '2h' }
const REFRESH = { typ: 'refresh+jwt', scope: 'com.atproto.refresh', life: '90d' }
const secret = randomBytes(32)

const issue = (did, { typ, scope, life }) =>
  new SignJWT({ scope, sub: did, jti: randomUUID() }).setProtectedHeader({ typ, alg: 'HS256' }).setIssuedAt().setExpirationTime(life).sign(secret)

function claimsOf(headers, { typ }) {
  const token = bearerOf(headers)
  return orRefuse(400, 'InvalidToken', async () => (await jwtVerify(token, secret, { typ })).payload)
}

export const sessionDid = async (headers) => (await claimsOf(headers, ACCESS)).sub

async function describe(did) {
  const didDoc = await resolve(did)
  return { did, didDoc, handle: didDoc.alsoKnownAs?.[0]?.replace('at://', '') ?? 'handle.invalid', active: true }
}

const open = async (did) => ({ ...(await describe(did)), accessJwt: await issue(did, ACCESS), refreshJwt: await issue(did, REFRESH) })

async function didOf(identifier) {
  if (identifier.startsWith('did:')) return identifier
  return (await query(urls.upstream, 'com.atproto.identity.resolveHandle', { handle: identifier })).body?.did
}

function createSession({ identifier, password }) {
  need(isText(identifier) && typeof password === 'string', 'identifier and password are required')
  return orRefuse(401, 'AuthenticationRequired', async () => {
    const did = await didOf(identifier)
    need(isHostedHere(did), `no account ${identifier}`)
    return open(did)
  })
}

async function refreshSession(_, headers) {
  const { sub, jti } = await claimsOf(headers, REFRESH)
  need(firstUse('refresh', jti), 'the refresh token was used before', 'ExpiredToken')
  return open(sub)
}

export const sessionMethods = {
  'POST com.atproto.server.createSession': createSession,
  'POST com.atproto.server.refreshSession': refreshSession,
  'GET com.atproto.server.getSession': async (_, headers) => describe(await sessionDid(headers)),
  'GET com.atproto.space.getDelegationToken': async ({ space }, headers) => ({ token: await mintDelegation(await sessionDid(headers), space) }),
}
