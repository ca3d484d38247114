// Acts out the demo's story on the reference PDS while `muster record` listens.
// Run it through scripts/make-fixtures.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'

/** @typedef {{ name: string, did: string, token: string }} Person */

const RECORDING = 'replay-fixtures/demo.jsonl'
const CREW = 'io.atcr.hold.crew'

/**
 * The first line of `input` that matches.
 * @param {import('node:stream').Readable} input
 * @param {RegExp} pattern
 * @returns {Promise<string>}
 */
function firstMatch(input, pattern) {
  return new Promise((resolve, reject) => {
    createInterface({ input })
      .on('line', (line) => {
        const match = pattern.exec(line)
        if (match) resolve(match[0])
      })
      .on('close', () => reject(new Error(`no line matched ${pattern}`)))
  })
}

const domains = '.test,.acme.test,.freelance.test'
const testnet = spawn('tests/testnet/testnet', ['--handle-domains', domains], { stdio: ['pipe', 'pipe', 'inherit'] })
/** @type {{ pds: string, plc: string }} */
const { pds, plc } = JSON.parse(await firstMatch(testnet.stdout, /^\{.*/))

fs.rmSync(RECORDING, { force: true })
const flags = ['--pds', pds, '--plc', plc, '--handle-resolver', pds, '--listen', '127.0.0.1:0']
const muster = spawn(process.argv[2], ['record', RECORDING, ...flags])
process.on('exit', () => muster.kill())
const api = await firstMatch(muster.stderr, /(?<=listening on )\S+/)

/**
 * @param {string} what
 * @param {() => Promise<boolean>} holds
 * @returns {Promise<void>}
 */
async function until(what, holds) {
  for (const deadline = Date.now() + 30_000; !(await holds()); await sleep(20)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`)
  }
}

/**
 * @param {string} method
 * @param {object} body
 * @param {Person} [as]
 * @returns {Promise<Record<string, string>>}
 */
async function call(method, body, as) {
  const headers = { 'content-type': 'application/json', ...(as && { authorization: `Bearer ${as.token}` }) }
  const response = await fetch(`${pds}/xrpc/com.atproto.${method}`, { method: 'POST', headers, body: JSON.stringify(body) })
  const text = await response.text()
  if (!response.ok) throw new Error(`${method}: ${text}`)
  return JSON.parse(text || '{}')
}

/**
 * @param {string} handle
 * @returns {Promise<Person>}
 */
async function person(handle) {
  const name = handle.split('.')[0]
  const account = await call('server.createAccount', { handle, email: `${name}@example.com`, password: 'correct horse' })
  return { name, did: account.did, token: account.accessJwt }
}

await until('readiness', async () => (await fetch(`${api}/readyz`)).ok)
const owner = await person('skipper.acme.test')
const alice = await person('alice.acme.test')
const bob = await person('bob.acme.test')
const carol = await person('carol.freelance.test')
const mallory = await person('mallory.test')
const hold = `at://${owner.did}/io.atcr.hold/images`

/**
 * @param {Person} writer
 * @param {string} collection
 * @param {string} rkey
 * @param {object} fields
 * @returns {Promise<unknown>}
 */
function put(writer, collection, rkey, fields) {
  const record = { $type: collection, ...fields }
  return call('repo.putRecord', { repo: writer.did, collection, rkey, record, validate: false }, writer)
}

/**
 * @param {string} id
 * @param {Person} subject
 * @param {string} reason
 * @returns {Promise<void>}
 */
function becomes(id, subject, reason) {
  return until(`${subject.name} to be ${reason}`, async () => {
    const response = await fetch(`${api}/xrpc/io.atcr.acl.check?hold=${id}&subject=${subject.did}`)
    const answer = /** @type {{ reason: string, degraded?: boolean }} */ (await response.json())
    return answer.reason === reason && !answer.degraded
  })
}

/** @type {object[]} */
const scenes = []

/**
 * Ends a scene once the recorder agrees. The story keeps only the questions: the demo works out the answers.
 * @param {string} text
 * @param {[Person, string][]} expected
 * @returns {Promise<void>}
 */
async function scene(text, expected) {
  for (const [subject, reason] of expected) await becomes(hold, subject, reason)
  await sleep(200)
  scenes.push({ text, until: new Date().toISOString(), ask: expected.map(([{ name, did }]) => ({ name, did })) })
  await sleep(200)
}

await put(owner, 'io.atcr.hold', 'images', { public: false })
await put(owner, CREW, 'team', { hold, memberPattern: '*.acme.test', role: 'write' })
await scene('The owner lets in the team: every handle that matches *.acme.test.', [
  [alice, 'pattern'],
  [bob, 'pattern'],
  [carol, 'no-grant'],
])

const expiresAt = new Date(Date.now() + 5 * 60_000).toISOString()
await put(owner, CREW, 'contractor', { hold, member: carol.did, role: 'write', expiresAt })
await scene('Carol, a contractor, is named by her DID in a grant that expires.', [[carol, 'member']])

await put(owner, `${CREW}.barred`, 'bob', { hold, member: bob.did, reason: 'lost laptop' })
await scene('Bob loses his laptop and is barred. A bar beats any grant.', [[bob, 'barred']])

await call('identity.updateHandle', { handle: 'alice.freelance.test' }, alice)
await scene('Alice leaves and changes her handle. No record changes.', [[alice, 'no-grant']])

await put(mallory, CREW, 'me', { hold, member: mallory.did, role: 'admin' })
await put(mallory, 'io.atcr.hold', 'own', {})
await becomes(`at://${mallory.did}/io.atcr.hold/own`, carol, 'no-grant')
await scene("Mallory, a stranger, writes herself a grant. Only the hold's own repo speaks for it.", [
  [mallory, 'no-grant'],
  [carol, 'member'],
])

muster.kill()
await once(muster, 'exit')
testnet.stdin.end()
fs.writeFileSync('replay-fixtures/demo-story.json', `${JSON.stringify({ hold, scenes }, null, 2)}\n`)
