// Every other party to atproto spaces, for muster to be tested against: PDS, client app and syncer.
// It follows the proposal and shares no code with muster. A test drives it through control.mjs.
// Argument: the URL of a directory and PDS whose accounts it takes over. Prints its own URL, and exits when stdin closes.
import http from 'node:http'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { clientMetadata, jwks, syncerMethods } from './apps.mjs'
import { controls } from './control.mjs'
import { plcDocument } from './identity.mjs'
import { repoHostMethods } from './repo-host.mjs'
import { sessionMethods } from './sessions.mjs'
import { spaceHostMethods } from './space-host.mjs'
import { state, urls } from './state.mjs'
import { Refusal, Reply, isLocal, jsonReply, need, orRefuse } from './xrpc.mjs'

const pdsMethods = { ...sessionMethods, ...repoHostMethods, ...spaceHostMethods }

function failure(error) {
  if (error instanceof Refusal) return jsonReply(error.status, error.body)
  console.error(error)
  return jsonReply(500, { error: 'InternalServerError', message: error.message })
}

async function readInput(request) {
  const body = await text(request)
  if (!body) return {}
  need(/^application\/json\b/.test(request.headers['content-type']), 'the body is not application/json')
  const input = await orRefuse(400, 'InvalidRequest', () => JSON.parse(body))
  need(input?.constructor === Object, 'the body is not an object')
  return input
}

function readParams({ searchParams }) {
  const params = Object.fromEntries(searchParams)
  need(Object.keys(params).length === searchParams.size, 'a parameter is repeated')
  return params
}

async function xrpc(methods, nsid, url, request) {
  const method = nsid.split('.').at(-1)
  let params = {}
  let reply
  try {
    params = request.method === 'GET' ? readParams(url) : await readInput(request)
    const { error } = state.faults
    need(error?.method !== method, 'the test asked for this failure', error?.name ?? 'InternalServerError', error?.status ?? 500)
    const handler = methods[`${request.method} ${nsid}`]
    need(handler, `${nsid} does not take ${request.method}`)
    const output = (await handler(params, request.headers)) ?? new Reply(200, {}, '')
    reply = output instanceof Reply ? output : jsonReply(200, output)
  } catch (error) {
    reply = failure(error)
  }
  state.requests.push({ method, params, status: reply.status })
  return reply
}

// Always 500, so that a control call that fails is never taken for an XRPC answer.
const control = (name, request) =>
  orRefuse(500, 'ControlFailed', async () => {
    need(Object.hasOwn(controls, name), `no control ${name}`)
    return jsonReply(200, (await controls[name](JSON.parse((await text(request)) || '{}') ?? {})) ?? {})
  })

/** Answers nothing for a request that is upstream's. */
async function route(request) {
  const url = new URL(request.url, urls.own)
  const parts = (pattern) => pattern.exec(url.pathname.replace(/%3A/gi, ':'))?.slice(1) ?? []

  const [name] = parts(/^\/control\/(\w+)$/)
  if (name) return control(name, request)

  const [did] = parts(/^\/(did:plc:\w+)$/)
  if (did && request.method === 'GET') return plcDocument(did).then(({ status, body }) => jsonReply(status, body))

  const [app, file] = parts(/^\/apps\/([^/]+)\/(client-metadata|jwks)\.json$/)
  if (app) return jsonReply(200, file === 'jwks' ? jwks(app) : clientMetadata(app))

  const [syncer, nsid] = parts(/^(?:\/syncer\/([^/]+))?\/xrpc\/([\w.]+)$/)
  const methods = syncer ? syncerMethods(syncer) : pdsMethods
  if (methods[`GET ${nsid}`] || methods[`POST ${nsid}`]) return xrpc(methods, nsid, url, request)
}

async function proxy(request, response) {
  const headers = { ...request.headers, host: new URL(urls.upstream).host, connection: 'close' }
  const answer = await new Promise((resolve, reject) => {
    request.pipe(http.request(urls.upstream, { method: request.method, path: request.url, headers }, resolve).on('error', reject))
  })
  await pipeline(answer, response.writeHead(answer.statusCode, answer.headers))
}

async function serve(request, response) {
  const reply = await route(request).catch(failure)
  if (reply) response.writeHead(reply.status, reply.headers).end(reply.body)
  else await proxy(request, response).catch(() => response.destroy())
}

if (!isLocal(process.argv[2] ?? '')) {
  console.error('usage: node counterpart.mjs http://localhost:PORT')
  process.exit(2)
}
urls.upstream = process.argv[2].replace(/\/$/, '')

// Idle connections stay open, or a client could reuse one just as it closes.
const server = http.createServer({ keepAliveTimeout: 0 }, serve).listen(0, '127.0.0.1', () => {
  urls.own = `http://localhost:${server.address().port}`
  console.log(JSON.stringify({ url: urls.own }))
})
process.stdin.on('end', () => process.exit()).resume()
