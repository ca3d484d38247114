// Keys on atproto's two curves, and their Multikey and did:key forms.
import { createHash, createPublicKey, randomUUID } from 'node:crypto'
import { p256 } from '@noble/curves/p256'
import { secp256k1 } from '@noble/curves/secp256k1'
import { base58btc } from 'multiformats/bases/base58'
import { need } from './xrpc.mjs'

export const P256 = { math: p256, alg: 'ES256', crv: 'P-256', prefix: Buffer.of(0x80, 0x24) }
export const K256 = { math: secp256k1, alg: 'ES256K', crv: 'secp256k1', prefix: Buffer.of(0xe7, 0x01) }

export const sha256 = (data) => createHash('sha256').update(data).digest()

export class PublicKey {
  constructor(curve, bytes) {
    this.curve = curve
    this.point = curve.math.Point.fromHex(bytes)
  }

  static fromMultikey(text) {
    const bytes = base58btc.decode(text)
    const curve = [P256, K256].find(({ prefix }) => prefix.equals(bytes.subarray(0, 2)))
    need(curve && bytes.length === 35, `${text} is not a compressed P-256 or K-256 key`)
    return new PublicKey(curve, bytes.subarray(2))
  }

  /** Spaces use did:key for P-256 alone. */
  static fromDid(did) {
    need(typeof did === 'string' && did.startsWith('did:key:'), `${did} is not a did:key`)
    const key = PublicKey.fromMultikey(did.slice('did:key:'.length))
    need(key.curve === P256, `${did} is not on P-256`)
    return key
  }

  get multikey() {
    return base58btc.encode(Buffer.concat([this.curve.prefix, this.point.toBytes(true)]))
  }

  get did() {
    return `did:key:${this.multikey}`
  }

  get uncompressed() {
    return this.point.toBytes(false)
  }

  get jwk() {
    const bytes = Buffer.from(this.uncompressed)
    return { kty: 'EC', crv: this.curve.crv, x: bytes.toString('base64url', 1, 33), y: bytes.toString('base64url', 33) }
  }

  get keyObject() {
    return createPublicKey({ format: 'jwk', key: this.jwk })
  }

  isHighS(signature) {
    return this.curve.math.Signature.fromCompact(signature).hasHighS()
  }
}

export class PrivateKey {
  /** The secret is the seed's SHA-256, as it is for the accounts of the Rust tests. */
  constructor(curve, seed = randomUUID()) {
    this.curve = curve
    this.secret = sha256(seed)
    this.public = new PublicKey(curve, curve.math.getPublicKey(this.secret))
  }

  /** 64 bytes, r then s. */
  sign(message, { highS = false } = {}) {
    const { math } = this.curve
    const low = math.sign(sha256(message), this.secret, { lowS: true })
    const signature = highS ? new math.Signature(low.r, math.CURVE.n - low.s) : low
    return Buffer.from(signature.toCompactRawBytes())
  }
}
