// The repo host's half of the commit MAC.
import { randomBytes } from 'node:crypto'
import { CipherSuite, DhkemP256HkdfSha256, ExportOnly, HkdfSha256 } from '@hpke/core'
import { createSigner, httpbis } from 'http-message-signatures'
import { serializeDictionary } from 'structured-headers'
import { kemKey } from './identity.mjs'
import { PublicKey } from './keys.mjs'
import { soleSignature } from './presentation.mjs'
import { firstUse, state } from './state.mjs'
import { nextTid } from './syntax.mjs'
import { need, orRefuse } from './xrpc.mjs'

const PROFILE = 'atproto-space-commit'
const COVERED = [`"${PROFILE}";sf`]
const ALG = 'hmac-sha256'

const suite = new CipherSuite({ kem: new DhkemP256HkdfSha256(), kdf: new HkdfSha256(), aead: new ExportOnly() })

// A Buffer may be a window on a larger pool, which the library would read whole.
const exactly = (data) => Uint8Array.from(Buffer.from(data)).buffer

async function sharedSecret(repo, ephemeral) {
  const own = kemKey(repo)
  const recipientKey = {
    privateKey: await suite.kem.deserializePrivateKey(exactly(own.secret)),
    publicKey: await suite.kem.deserializePublicKey(exactly(own.public.uncompressed)),
  }
  const context = await suite.createRecipientContext({ recipientKey, enc: exactly(ephemeral.uncompressed), info: exactly('atproto-mac') })
  return Buffer.from(await context.export(exactly(''), 32))
}

export const readMacRequest = (headers, repo) =>
  orRefuse(400, 'InvalidSpaceMac', async () => {
    const { label, params } = soleSignature(headers['accept-signature'], PROFILE, COVERED)
    need([...params.keys()].every((name) => ['keyid', 'tag', 'alg'].includes(name)), 'only keyid, tag and alg may be requested')
    need((params.get('alg') ?? ALG) === ALG, `alg is not ${ALG}`)
    const ephemeral = PublicKey.fromDid(params.get('keyid'))
    // A real host would not notice, but a syncer that repeats a key can be fed an old answer.
    need(firstUse('mac', ephemeral.did), 'the keyid was used before')
    return { label, params, secret: await sharedSecret(repo, ephemeral) }
  })

export async function macHeaders({ label, params, secret }, commit) {
  const { headerMismatch, noMac, relabel, wrongMac } = state.faults
  // Of the fields, only a false rev would get past every other check.
  const field = serializeDictionary(headerMismatch ? { ...commit, rev: nextTid() } : commit)
  // An intermediary that relabels may also respace, which `;sf` must undo.
  const headers = { [PROFILE]: relabel ? field.replaceAll(', ', ',  ') : field, vary: 'Accept-Signature' }
  if (noMac) return headers
  const config = {
    key: createSigner(wrongMac ? randomBytes(32) : secret, ALG),
    name: relabel ? `relayed-${label}` : label,
    fields: COVERED,
    params: [...params.keys()],
    paramValues: Object.fromEntries(params),
  }
  return (await httpbis.signMessage(config, { status: 200, headers })).headers
}
