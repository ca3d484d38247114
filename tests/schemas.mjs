// Checks real exchanges and export lines, read from the file that the first argument names, against
// lexicons/ and schema/ with the reference validators.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { Lexicons, parseLexiconDoc } from '@atproto/lexicon'
import { Validator } from '@seriousme/openapi-schema-validator'
import Ajv from 'ajv/dist/2020.js'
import addFormats from 'ajv-formats'

const read = (path) => fs.readFileSync(new URL(`../${path}`, import.meta.url), 'utf8')
const { exchanges = [], records = [], lines } = JSON.parse(fs.readFileSync(process.argv[2]))

const files = fs.readdirSync(new URL('../lexicons', import.meta.url), { recursive: true }).filter((name) => name.endsWith('.json'))
const lexicons = new Lexicons(files.map((name) => parseLexiconDoc(JSON.parse(read(`lexicons/${name}`)))))
for (const record of records) lexicons.assertValidRecord(record.$type, record)

const generated = execFileSync(process.execPath, [new URL('../scripts/openapi.mjs', import.meta.url).pathname], { encoding: 'utf8' })
assert.ok(generated === read('schema/openapi.json'), 'run: node scripts/openapi.mjs > schema/openapi.json')
assert.deepEqual(await new Validator().validate(JSON.parse(generated)), { valid: true })

// Published schemas leave room for later fields. Here, a field that they omit is a fault.
const closed = (text) => JSON.parse(text, (_, it) => (it?.type === 'object' && it.properties ? { ...it, additionalProperties: false } : it))
const ajv = addFormats(new Ajv({ strict: false }))
const openapi = closed(generated)
function conforms(schema, value) {
  const validate = ajv.compile({ ...schema, components: openapi.components })
  assert.ok(validate(value), `${ajv.errorsText(validate.errors)} in ${JSON.stringify(value)}`)
}

for (const { path, params, body, status, response } of exchanges) {
  const operation = openapi.paths[path][body ? 'post' : 'get']
  const described = (operation.parameters ?? []).map(({ name }) => name)
  for (const name of Object.keys(params)) assert.ok(described.includes(name), `${path} lacks ${name}`)
  const { content } = operation.responses[status] ?? operation.responses.default
  if (body && status === 200) conforms(operation.requestBody.content['application/json'].schema, body)
  if (content['application/json']) conforms(content['application/json'].schema, response)
  if (content['text/event-stream']) response.forEach((event) => conforms({ $ref: '#/components/schemas/defs.change' }, event))
  if (path.startsWith('/xrpc/') && status === 200 && content['application/json']) {
    const id = path.slice('/xrpc/'.length)
    if (body) lexicons.assertValidXrpcInput(id, body)
    lexicons.assertValidXrpcOutput(id, response)
  }
}
for (const [path, { get }] of exchanges.length > 0 ? Object.entries(openapi.paths) : []) {
  const taken = exchanges.filter((exchange) => exchange.path === path && exchange.status === 200)
  assert.ok(taken.length > 0, `${path} was not called`)
  for (const { name } of get?.parameters ?? []) assert.ok(taken.some(({ params }) => name in params), `${path} was not given ${name}`)
}

const line = ajv.compile(closed(read('schema/audit.schema.json')))
for (const value of lines) assert.ok(line(value), `${ajv.errorsText(line.errors)} in ${JSON.stringify(value)}`)
