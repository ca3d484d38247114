// Validates [method, body] pairs, given as JSON in the first argument, with the reference library.
import fs from 'node:fs'
import { Lexicons, parseLexiconDoc } from '@atproto/lexicon'

const folder = new URL('../lexicons/', import.meta.url)
const files = fs.readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.json'))
const lexicons = new Lexicons(files.map((name) => parseLexiconDoc(JSON.parse(fs.readFileSync(new URL(name, folder))))))

for (const [id, body] of JSON.parse(process.argv[2])) {
  if (lexicons.getDefOrThrow(id).type === 'record') lexicons.assertValidRecord(id, { $type: id, ...body })
  else lexicons.assertValidXrpcOutput(id, body)
}
