// Passes a delegation back and forth between muster and iso-ucan, through each kind of key.
// Arguments: the muster binary, a hold's URL and DID, and a member's token for requestDelegation.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import fs from 'node:fs'
import http from 'node:http'
import { promisify } from 'node:util'
import { gunzipSync } from 'node:zlib'
import * as cbor from '@ipld/dag-cbor'
import { ECDSASigner } from 'iso-signatures/signers/ecdsa.js'
import { EdDSASigner } from 'iso-signatures/signers/eddsa.js'
import { ES256KSigner } from 'iso-signatures/signers/es256k.js'
import { verifier as ecdsa } from 'iso-signatures/verifiers/ecdsa.js'
import { verifier as eddsa } from 'iso-signatures/verifiers/eddsa.js'
import { Resolver } from 'iso-signatures/verifiers/resolver.js'
import { Delegation } from 'iso-ucan/delegation'
import { Invocation } from 'iso-ucan/invocation'

const [binary, url, hold, token] = process.argv.slice(2)
const muster = async (...args) => (await promisify(execFile)(binary, args, { env: {} })).stdout.trim()
const post = (method, credential, input) =>
  fetch(`${url}/xrpc/io.atcr.hold.${method}`, { method: 'POST', headers: { authorization: `Bearer ${credential}` }, body: JSON.stringify(input) })
const pack = (tokens) => `B${Buffer.from(cbor.encode({ 'ctn-v1': tokens.map((it) => it.bytes) })).toString('base64')}`
const unpack = (text) => {
  const bytes = Buffer.from(text.slice(1), 'base64url')
  return cbor.decode(text[0] === 'P' ? gunzipSync(bytes) : bytes)['ctn-v1'].map((token) => new Uint8Array(token))
}

const didDocument = await (await fetch(`${url}/.well-known/did.json`)).json()
const { resolve } = await import('iso-did')
const didResolver = {
  resolve: async (did) => ({ didDocument: did.startsWith(hold) ? didDocument : await resolve(did), didResolutionMetadata: {}, didDocumentMetadata: {} }),
}
const options = { verifierResolver: new Resolver({ ...eddsa, ...ecdsa }), didResolver }
const read = (bytes) => Delegation.from({ bytes, ...options })

const theirs = [await EdDSASigner.generate(), await ECDSASigner.generate('P-256'), await ES256KSigner.generate()]
const asked = await post('requestDelegation', token, { audience: theirs[0].did, command: '/hold/blob' })
const chain = [await read(unpack((await asked.json()).container)[0])]
const pol = [['like', '.method', 'io.atcr.hold.*'], ['not', ['>', '.partNumber', 9.5]]]
const extend = async (iss, aud) => chain.push(await Delegation.create({ iss, aud, sub: hold, cmd: '/hold/blob/write', pol, ttl: 600 }))

// Records each invocation of ours, and passes the call on.
const seen = []
const proxy = http.createServer(async (request, response) => {
  seen.push(request.headers.authorization.slice('Bearer '.length))
  const body = Buffer.concat(await request.toArray())
  const answer = await fetch(url + request.url, { method: 'POST', headers: { authorization: request.headers.authorization }, body })
  response.writeHead(answer.status).end(await answer.text())
})
await new Promise((done) => proxy.listen(0, '127.0.0.1', done))
fs.writeFileSync('layer', 'a layer')

for (const [n, type] of ['ed25519', 'p256', 'k256'].entries()) {
  // Half of its P-256 signatures are high-S.
  for (let round = 0; round < 6; round++) {
    const invoke = { iss: theirs[n], sub: hold, cmd: '/hold/blob/write', args: { method: 'io.atcr.hold.initiateUpload' }, prf: chain, ttl: 60 }
    const answer = await post('initiateUpload', pack([...chain, await Invocation.create({ ...invoke, ...options })]), { digest: 'x' })
    assert.equal(answer.status, 200, await answer.text())
  }

  await extend(theirs[n], await muster('ucan', 'keygen', type, '--key-type', type))
  fs.writeFileSync('chain', pack(chain))
  const held = ['--ucan', 'chain', '--ucan-key', type]
  await muster('blob', 'push', 'layer', '--hold-url', `http://127.0.0.1:${proxy.address().port}`, ...held)
  const isNew = (bytes) => chain.every((link) => Buffer.compare(link.bytes, bytes) !== 0)
  assert.equal(seen.length, 3)
  for (const bytes of seen.splice(0).flatMap(unpack).filter(isNew)) {
    const resolveProof = async (cid) => chain.find((link) => link.cid.equals(cid))
    const { payload, delegations } = await Invocation.from({ bytes, audience: { did: hold }, resolveProof, ...options })
    assert.deepEqual([payload.cmd, delegations.length], ['/hold/blob/write', chain.length])
  }

  const passed = unpack(await muster('ucan', 'delegate', theirs[(n + 1) % 3].did, '--policy', JSON.stringify(pol), ...held)).find(isNew)
  chain.push(await read(passed))
  assert.deepEqual(chain.at(-1).pol, pol)
  await assert.rejects(read(passed.map((byte, at) => (at === 10 ? byte ^ 1 : byte))))
}
proxy.close()
console.log('agreed')
