// Presenting a space credential under an RFC 9421 signature, from both sides.
import { createVerifier, httpbis } from 'http-message-signatures'
import { parseDictionary, serializeItem } from 'structured-headers'
import { PublicKey } from './keys.mjs'
import { state } from './state.mjs'
import { verifyCredential } from './tokens.mjs'
import { need, orRefuse } from './xrpc.mjs'

const TAG = 'atproto-space-credential'
const COVERED = ['authorization', 'atproto-space-audience']
const ALG = 'ecdsa-p256-sha256'

/** The headers for a GET of `url`. */
export async function present(url, credential, key, audience, { highS, unsigned, label, components }) {
  const headers = { authorization: `Atproto-Space-Credential ${credential}`, 'atproto-space-audience': audience }
  if (unsigned) return headers
  const config = {
    key: { sign: async (base) => key.sign(base, { highS }) },
    name: label ?? 'sig',
    fields: components ?? COVERED,
    params: ['tag'],
    paramValues: { tag: TAG },
  }
  return (await httpbis.signMessage(config, { method: 'GET', url, headers })).headers
}

/** The one member of a signature dictionary that has this tag, which must cover just these components. */
export function soleSignature(field, tag, covered) {
  const tagged = [...parseDictionary(field ?? '')].filter(([, [, params]]) => params.get('tag') === tag)
  need(tagged.length === 1, `${tagged.length} signatures have the tag ${tag}`)
  const [label, [items, params]] = tagged[0]
  const expected = covered.join(' ')
  need(Array.isArray(items) && items.map((item) => serializeItem(item)).join(' ') === expected, `the signature must cover (${expected})`)
  return { label, params }
}

export async function needCredential(headers, space, audience) {
  const token = /^Atproto-Space-Credential (\S+)$/i.exec(headers.authorization ?? '')?.[1]
  need(token, 'no space credential', 'AuthenticationRequired', 401)
  await orRefuse(401, 'InvalidToken', async () => {
    const { jti, cnf } = await verifyCredential(token, space)
    need(!state.revoked.some((entry) => entry.space === space && entry.jti === jti), 'the credential is revoked')
    need(headers['atproto-space-audience'] === audience, `the audience must be ${audience}`)

    const { params } = soleSignature(headers['signature-input'], TAG, COVERED.map((name) => `"${name}"`))
    need((params.get('keyid') ?? cnf.kid) === cnf.kid, 'keyid is not cnf.kid')
    need((params.get('alg') ?? ALG) === ALG, `alg is not ${ALG}`)
    const key = { verify: createVerifier(PublicKey.fromDid(cnf.kid).keyObject, ALG) }
    const keyLookup = async ({ tag }) => (tag === TAG ? key : null)
    need(await httpbis.verifyMessage({ keyLookup }, { headers }), 'the signature is not by cnf.kid')
  })
}
