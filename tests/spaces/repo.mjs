// One account's records in one space: their digest, operation log and archive.
import * as cbor from '@ipld/dag-cbor'
import { blake3 } from '@noble/hashes/blake3'
import { CID, digest, varint } from 'multiformats'
import { sha256 } from './keys.mjs'
import { isNsid, isRecordKey, nextTid } from './syntax.mjs'
import { need } from './xrpc.mjs'

const STATE_BYTES = 2048
const SHA_256 = 0x12

export function ltHash(elements) {
  const state = Buffer.alloc(STATE_BYTES)
  for (const element of elements) {
    const lanes = Buffer.from(blake3(element, { dkLen: STATE_BYTES }))
    for (let at = 0; at < STATE_BYTES; at += 2) state.writeUInt16LE((state.readUInt16LE(at) + lanes.readUInt16LE(at)) & 0xffff, at)
  }
  return sha256(state)
}

function reviveLinksAndBytes(_, value) {
  if (typeof value?.$link === 'string') return CID.parse(value.$link)
  return typeof value?.$bytes === 'string' ? Buffer.from(value.$bytes, 'base64') : value
}

export function makeRecord(collection, given) {
  const value = { $type: collection, ...given }
  const bytes = cbor.encode(JSON.parse(JSON.stringify(value), reviveLinksAndBytes))
  return { value, bytes, cid: CID.createV1(cbor.code, digest.create(SHA_256, sha256(bytes))).toString() }
}

// The digest is summed afresh each time, so it shares no mistake with a syncer that keeps a running one.
const snapshot = (rev, records, log) => ({ rev, records, log, data: ltHash([...records].map(([path, { cid }]) => `${path}/${cid}`)) })

export class Repo {
  head = snapshot(nextTid(), new Map(), [])
  previous = this.head
  #operations = 0

  commit(writes) {
    const [rev, records, log] = [nextTid(), new Map(this.head.records), [...this.head.log]]
    for (const { collection, rkey, value } of writes) {
      need(isNsid(collection) && isRecordKey(rkey), `${collection}/${rkey} is not a record path`)
      const path = `${collection}/${rkey}`
      const prev = records.get(path)?.cid ?? null
      const record = value ? makeRecord(collection, value) : undefined
      if (record) records.set(path, record)
      else records.delete(path)
      if (record || prev) log.push({ position: ++this.#operations, record, op: { rev, collection, rkey, cid: record?.cid ?? null, prev } })
    }
    this.previous = this.head
    this.head = snapshot(rev, records, log)
    return this.head
  }

  compact() {
    this.head.log = []
    this.previous.log = []
  }
}

const repos = new Map()
const keyOf = (space, did) => `${space}/${did}`

export const findRepo = (space, did) => repos.get(keyOf(space, did))
export const dropRepo = (space, did) => repos.delete(keyOf(space, did))

export function openRepo(space, did) {
  if (!findRepo(space, did)) repos.set(keyOf(space, did), new Repo())
  return findRepo(space, did)
}

const sized = (bytes) => [varint.encodeTo(bytes.length, new Uint8Array(varint.encodingLength(bytes.length))), bytes]

/** Writes the `[path, record]` entries in the order given. */
export const star = (commit, entries) =>
  Buffer.concat([
    Buffer.of(0x2a, 0x6c, 0x01, 0x00),
    ...sized(cbor.encode({ $type: 'atproto-space-repo', ...commit })),
    ...entries.flatMap(([path, { bytes }]) => [Buffer.of(1), ...sized(Buffer.from(path)), ...sized(bytes)]),
    Buffer.of(0),
  ])
