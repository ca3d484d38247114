// The four kinds of JWT: service auth, delegation token, client attestation and space credential.
import { randomBytes } from 'node:crypto'
import { createLocalJWKSet, decodeJwt, jwtVerify } from 'jose'
import { signerFor, signingKeyOf } from './identity.mjs'
import { P256, PrivateKey, PublicKey } from './keys.mjs'
import { firstUse } from './state.mjs'
import { authorityOf, isDid, isText } from './syntax.mjs'
import { bearerOf, merge, need, orRefuse, send } from './xrpc.mjs'

const DELEGATION = 'atproto-space-delegation+jwt'
const ATTESTATION = 'atproto-client-attestation+jwt'
const CREDENTIAL = 'atproto-space-credential+jwt'

export const APP_KEY_ID = 'key-1'
export const appKey = (clientId) => new PrivateKey(P256, clientId)

export const spaceHostOf = (space) => `${authorityOf(space)}#atproto_pds`
const now = () => Math.floor(Date.now() / 1000)

// Assembled here because jose will neither sign a false header nor promise a low S.
function mint(key, header, claims, seconds, tweak) {
  const iat = now()
  const parts = [
    merge({ ...header, alg: key.curve.alg }, tweak?.header),
    merge({ ...claims, iat, exp: iat + seconds, jti: randomBytes(16).toString('hex') }, tweak?.claims),
  ]
  const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
  return `${signed}.${key.sign(signed).toString('base64url')}`
}

const mintAsAccount = async (header, claims, seconds, tweak) => mint(await signerFor(tweak?.signer ?? claims.iss), header, claims, seconds, tweak)

export const mintServiceAuth = (iss, aud, lxm, tweak) => mintAsAccount({ typ: 'JWT' }, { iss, aud, lxm }, 60, tweak)

export const mintDelegation = (iss, space, tweak) =>
  mintAsAccount({ typ: DELEGATION, kid: '#atproto' }, { iss, sub: space, aud: spaceHostOf(space) }, 60, tweak)

export const mintCredential = (space, kid, seconds) =>
  mintAsAccount({ typ: CREDENTIAL, kid: '#atproto' }, { iss: authorityOf(space), sub: space, cnf: { kid } }, seconds)

// Another signer's key is on P-256 as well, so that nothing but the signature is wrong.
export const mintAttestation = (clientId, space, tweak) =>
  mint(appKey(tweak?.signer ?? clientId), { typ: ATTESTATION, kid: APP_KEY_ID }, { iss: clientId, sub: clientId, aud: spaceHostOf(space) }, 60, tweak)

async function verify(token, key, alg, longest) {
  const { protectedHeader: header, payload: claims } = await jwtVerify(token, key, { algorithms: [alg] })
  need(Number.isInteger(claims.iat) && Number.isInteger(claims.exp), 'iat and exp must be integers')
  need(claims.iat <= now() + 5, 'iat is in the future')
  need(claims.exp - claims.iat <= longest, `it lasts over ${longest} seconds`)
  need(isText(claims.jti), 'no jti')
  return { header, claims }
}

async function verifyFromAccount(token, longest) {
  const { iss } = decodeJwt(token)
  need(isDid(iss), 'iss is not a bare DID')
  const key = await signingKeyOf(iss)
  const verified = await verify(token, key.keyObject, key.curve.alg, longest)
  need(!key.isHighS(Buffer.from(token.split('.')[2], 'base64url')), 'the signature has a high S')
  return verified
}

function needFields(actual, expected) {
  for (const [name, value] of Object.entries(expected)) {
    need(actual[name] === value, `${name} is ${JSON.stringify(actual[name])}, not ${JSON.stringify(value)}`)
  }
}

const spend = ({ iss, jti }) => need(firstUse('jti', iss, jti), 'the token was used before')

/** The caller checks `aud`. */
export function verifyServiceAuth(headers, iss, lxm) {
  const token = bearerOf(headers)
  return orRefuse(401, 'InvalidToken', async () => {
    const { header, claims } = await verifyFromAccount(token, 3600)
    needFields({ kid: '#atproto', ...header }, { typ: 'JWT', kid: '#atproto' })
    needFields(claims, { iss, lxm })
    spend(claims)
    return claims
  })
}

/** Answers the user's DID. */
export const verifyDelegation = (token, space) =>
  orRefuse(400, 'InvalidDelegationToken', async () => {
    const { header, claims } = await verifyFromAccount(token, 300)
    needFields(header, { typ: DELEGATION, kid: '#atproto' })
    needFields(claims, { sub: space, aud: spaceHostOf(space), lxm: undefined })
    spend(claims)
    return claims.iss
  })

async function keysOfClient(clientId) {
  const { status, body: metadata } = await send(clientId)
  need(status === 200 && metadata?.client_id === clientId, `${clientId} serves no metadata of its own`)
  need(!metadata.jwks !== !metadata.jwks_uri, 'the metadata must have one of jwks and jwks_uri')
  return createLocalJWKSet(metadata.jwks ?? (await send(metadata.jwks_uri)).body)
}

/** Answers the client ID. */
export const verifyAttestation = (token, space) =>
  orRefuse(400, 'InvalidClientAttestation', async () => {
    const { header, claims } = await verify(token, await keysOfClient(decodeJwt(token).iss), 'ES256', 300)
    need(isText(header.kid), 'no kid')
    needFields(header, { typ: ATTESTATION })
    needFields(claims, { sub: claims.iss, aud: spaceHostOf(space) })
    spend(claims)
    return claims.iss
  })

/** Answers the claims. */
export async function verifyCredential(token, space) {
  const { header, claims } = await verifyFromAccount(token, 3600)
  needFields(header, { typ: CREDENTIAL, kid: '#atproto' })
  needFields(claims, { iss: authorityOf(space), sub: space, aud: undefined })
  PublicKey.fromDid(claims.cnf?.kid)
  return claims
}
