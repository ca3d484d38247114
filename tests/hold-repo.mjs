// Reads the repo of the hold whose URL and DID are the arguments, with atproto's reference libraries.
// Fails unless every way of reading it agrees. Prints each record's CID by its path.
import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import path from 'node:path'

const require = createRequire(path.join(process.env.TESTNET_NPM_DIR, 'package.json'))
const { AtpAgent } = require('@atproto/api')
const { IdResolver } = require('@atproto/identity')
const repo = require('@atproto/repo')
const { Firehose } = require('@atproto/sync')

const [url, did] = process.argv.slice(2)
const { sync, repo: records, server } = new AtpAgent({ service: url }).com.atproto
// Only a did:web on loopback is resolved, so the directory is never asked.
const idResolver = new IdResolver({ plcUrl: url, fetch: globalThis.fetch })
const key = await idResolver.did.resolveAtprotoKey(did)
assert.equal((await idResolver.did.resolve(did)).service[0].serviceEndpoint, url)

const whole = await repo.verifyRepoCar((await sync.getRepo({ did })).data, did, key)
const cids = Object.fromEntries(whole.creates.map(({ collection, rkey, cid }) => [`${collection}/${rkey}`, String(cid)]))
const head = { cid: String(whole.commit.cid), rev: whole.commit.rev }
assert.deepEqual((await sync.getLatestCommit({ did })).data, head)
assert.deepEqual((await sync.getRepoStatus({ did })).data, { did, active: true, rev: head.rev })
assert.deepEqual((await sync.listRepos()).data.repos, [{ did, head: head.cid, rev: head.rev, active: true }])
assert.equal((await server.describeServer()).data.did, did)

const { collections } = (await records.describeRepo({ repo: did })).data
for (const reverse of [true, false]) {
  const listed = []
  for (const collection of collections) {
    const keys = []
    for (let cursor, more = true; more; more = Boolean(cursor)) {
      const { data } = await records.listRecords({ repo: did, collection, limit: 7, cursor, reverse })
      keys.push(...data.records.map(({ uri }) => uri))
      listed.push(...data.records.map(({ uri, cid }) => [uri.replace(`at://${did}/`, ''), cid]))
      cursor = data.cursor
    }
    assert.deepEqual(keys, reverse ? keys.toSorted() : keys.toSorted().reverse())
  }
  assert.deepEqual([Object.fromEntries(listed), listed.length], [cids, whole.creates.length])
}
for (const { collection, rkey, cid } of [...whole.creates.slice(-20), { collection: collections[0], rkey: 'absent', cid: null }]) {
  const proof = (await sync.getRecord({ did, collection, rkey })).data
  assert.equal((await repo.verifyProofs(proof, [{ collection, rkey, cid }], did, key)).verified.length, 1)
  const got = await records.getRecord({ repo: did, collection, rkey }).then(({ data }) => data.cid, ({ error }) => error)
  assert.equal(got, cid ? String(cid) : 'RecordNotFound')
}

// The reference's own tree, given the stream's operations, must reach each root that the hold signed.
const storage = new repo.MemoryBlockstore()
let tree = await repo.MST.create(storage)
const [followed, commits] = [{}, []]
let seq = 0
await new Promise((resolve, reject) => {
  const firehose = new Firehose({
    idResolver,
    service: url.replace('http', 'ws'),
    getCursor: () => 0,
    unauthenticatedHandles: true,
    onError: reject,
    handleEvent: ({ event, collection, rkey, cid }) => {
      if (event === 'delete') delete followed[`${collection}/${rkey}`]
      else if (cid) followed[`${collection}/${rkey}`] = String(cid)
    },
  })
  const verify = firehose.processEvt.bind(firehose)
  firehose.processEvt = async (frame) => {
    await verify(frame)
    await replay(frame).catch(reject)
    if (frame.rev === head.rev) resolve()
  }
  firehose.start()
})
assert.deepEqual(followed, cids)

async function replay(frame) {
  assert.equal(frame.seq, ++seq)
  if (!frame.blocks) return
  const { root, blocks } = await repo.readCarWithRoot(frame.blocks)
  await storage.putMany(blocks)
  const { data } = await storage.readObj(root, repo.def.commit)
  if (frame.ops) {
    assert.deepEqual([frame.since, String(frame.prevData)], [commits.at(-1)?.rev ?? null, String(await tree.getPointer())])
    let undone = repo.MST.load(new repo.MemoryBlockstore(blocks), data)
    const set = (tree, key, from, to) => (!from ? tree.add(key, to) : to ? tree.update(key, to) : tree.delete(key))
    for (const { path, cid, prev } of frame.ops) tree = await set(tree, path, prev, cid)
    for (const { path, cid, prev } of frame.ops.toReversed()) undone = await set(undone, path, cid, prev)
    assert.equal(String(await undone.getPointer()), String(frame.prevData))
  }
  assert.equal(String(await tree.getPointer()), String(data))
  commits.push({ rev: frame.rev, root })
}

for (const { rev, root } of [commits[commits.length >> 1], ...commits.slice(-2)]) {
  const car = (await sync.getRepo({ did, since: rev })).data
  const older = await repo.Repo.load(storage, root)
  const { commit } = await repo.verifyDiffCar(older, car, did, key)
  const sent = (await repo.readCar(car)).blocks
  assert.equal(String(commit.cid), head.cid)
  assert.ok(commit.newBlocks.cids().every((cid) => sent.has(cid)))
  // Only nodes without keys may come although the reader has them.
  assert.ok(sent.size <= commit.newBlocks.size * 1.5 + 4, `${sent.size} blocks for ${commit.newBlocks.size}`)
}
process.stdout.write(JSON.stringify(cids), () => process.exit(0))
