// Prints schema/openapi.json: the lexicons' methods, and the routes that are not XRPC.
import fs from 'node:fs'

/** @typedef {Record<string, any>} Json */

const PREFIX = 'io.atcr.acl.'
/** @type {Record<string, string>} */
const FORMATS = { datetime: 'date-time', uri: 'uri' }
const folder = new URL('../lexicons/io/atcr/acl/', import.meta.url)

/**
 * A lexicon type as JSON Schema.
 * @param {Json} def
 * @param {string} id the lexicon that it stands in
 * @returns {Json}
 */
function schema(def, id) {
  const { type, description, required, properties, items, minimum, maximum } = def
  if (type === 'ref') {
    const name = (def.ref.startsWith('#') ? id + def.ref : def.ref).replace(PREFIX, '').replace('#', '.')
    return { $ref: `#/components/schemas/${name}`, description }
  }
  return {
    type: type === 'unknown' ? 'object' : type,
    description,
    format: FORMATS[def.format],
    enum: def.enum,
    examples: def.knownValues,
    default: def.default,
    minimum,
    maximum,
    [items ? 'maxItems' : 'maxLength']: def.maxLength,
    items: items && schema(items, id),
    required,
    properties: properties && Object.fromEntries(Object.keys(properties).map((name) => [name, schema(properties[name], id)])),
  }
}

/** @type {(name: string) => Json} */
const named = (name) => ({ $ref: `#/components/schemas/${name}` })
/** @type {(required: string[], properties: Json) => Json} */
const object = (required, properties) => ({ type: 'object', required, properties })
/** @type {(body: Json, description?: string) => Json} */
const json = (body, description = 'Success') => ({ description, content: { 'application/json': { schema: body } } })
const text = { type: 'string' }
const plain = { description: 'Success', content: { 'text/plain': { schema: text } } }

/** @type {Json} */
const paths = {}
/** @type {Json} */
const schemas = { error: object(['error', 'message'], { error: text, message: text }) }

for (const file of fs.readdirSync(folder).sort()) {
  /** @type {Json} */
  const { id, defs } = JSON.parse(fs.readFileSync(new URL(file, folder), 'utf8'))
  const { main, ...others } = defs
  for (const name of Object.keys(others)) schemas[`${id.replace(PREFIX, '')}.${name}`] = schema(others[name], id)
  if (!main) continue
  const { parameters, input, output } = main
  const stream = { description: output.description, content: { [output.encoding]: { schema: text } } }
  const errors = ['InvalidRequest', ...(main.errors ?? []).map((/** @type {Json} */ error) => error.name)]
  paths[`/xrpc/${id}`] = {
    [input ? 'post' : 'get']: {
      operationId: id.replace(PREFIX, ''),
      summary: main.description,
      parameters: Object.keys(parameters?.properties ?? {}).map((name) => ({
        name,
        in: 'query',
        required: parameters.required?.includes(name),
        schema: schema(parameters.properties[name], id),
      })),
      requestBody: input && { required: true, content: json(schema(input.schema, id)).content },
      responses: {
        200: output.schema ? json(schema(output.schema, id)) : stream,
        default: json(named('error'), `An error, such as ${errors.join(', ')}`),
      },
    },
  }
}

const evaluation = {
  subject: object(['type', 'id'], { type: { ...text, examples: ['account'] }, id: { ...text, description: 'A DID, or `anonymous`.' } }),
  resource: object(['type', 'id'], { type: { ...text, examples: ['hold'] }, id: text }),
  action: object(['name'], { name: { ...text, examples: ['read', 'write', 'admin'] } }),
}
const context = { type: 'object', description: 'The fields of a check but `allowed`, or else `error`.' }
const decision = { decision: { type: 'boolean' }, context }
const semantics = { enum: ['execute_all', 'deny_on_first_deny', 'permit_on_first_permit'] }

/** @type {(operationId: string, summary: string, request: Json, response: Json) => Json} */
const authzen = (operationId, summary, request, response) => ({
  post: {
    operationId,
    summary,
    requestBody: { required: true, content: json(request).content },
    responses: { 200: json(response), default: json(text, 'An error message') },
  },
})
/** @type {(operationId: string, summary: string, responses: Json) => Json} */
const open = (operationId, summary, responses) => ({ get: { operationId, summary, security: [], responses } })

const readiness = object(['ready'], { ready: { type: 'boolean' }, sources: { type: 'array', items: named('getStatus.source') }, cluster: named('getStatus.cluster') })
const endpoints = ['policy_decision_point', 'access_evaluation_endpoint', 'access_evaluations_endpoint']

Object.assign(paths, {
  '/access/v1/evaluation': authzen('evaluation', 'One AuthZEN decision.', object(Object.keys(evaluation), evaluation), object(['decision'], decision)),
  '/access/v1/evaluations': authzen(
    'evaluations',
    'Up to 1,000 AuthZEN decisions, with top-level fields as their defaults.',
    object([], {
      ...evaluation,
      evaluations: { type: 'array', maxItems: 1000, items: object([], evaluation) },
      options: object([], { evaluations_semantic: semantics }),
    }),
    object([], { ...decision, evaluations: { type: 'array', items: object(['decision'], decision) } }),
  ),
  '/.well-known/authzen-configuration': open('authzenConfiguration', 'AuthZEN metadata.', {
    200: json(object(endpoints, Object.fromEntries(endpoints.map((name) => [name, text])))),
  }),
  '/healthz': open('healthz', 'The process is up.', { 200: plain }),
  '/readyz': open('readyz', 'The sources have caught up, and the first discovery is done.', { 200: json(readiness), 503: json(readiness, 'Not ready') }),
  '/metrics': { get: { operationId: 'metrics', summary: 'Prometheus metrics.', responses: { 200: plain } } },
})

const document = {
  openapi: '3.1.0',
  info: { title: 'muster', version: '1', description: 'Written by scripts/openapi.mjs. Later versions may add fields.' },
  servers: [{ url: 'http://127.0.0.1:7410' }],
  security: [{}, { token: [] }],
  paths,
  components: { schemas, securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
}
console.log(JSON.stringify(document, null, 2))
