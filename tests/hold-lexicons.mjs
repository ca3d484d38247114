// Checks the calls of a hold, read from the file that the first argument names, against lexicons/.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { Lexicons, parseLexiconDoc } from '@atproto/lexicon'

const folder = new URL('../lexicons/io/atcr/hold/', import.meta.url)
const files = fs.readdirSync(folder).filter((name) => name.endsWith('.json'))
const docs = files.map((name) => parseLexiconDoc(JSON.parse(fs.readFileSync(new URL(name, folder)))))
const lexicons = new Lexicons(docs)
const calls = JSON.parse(fs.readFileSync(process.argv[2]))

for (const { id, input, status, output } of calls) {
  if (status === 400) assert.ok(lexicons.getDefOrThrow(id).errors.some(({ name }) => name === output.error), `${id} lacks ${output.error}`)
  if (status !== 200) continue
  if (input) lexicons.assertValidXrpcInput(id, input)
  lexicons.assertValidXrpcOutput(id, output)
}
for (const id of new Set(calls.map((call) => call.id))) {
  assert.ok(calls.some((call) => call.id === id && call.status === 200), `${id} never succeeded`)
}
assert.equal(new Set(calls.map((call) => call.id)).size, Number(process.argv[3]))
