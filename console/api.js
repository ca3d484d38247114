// The public query API, as `lexicons/io/atcr/acl` describes it.
import { query } from './route.js'

/** @typedef {Record<string, any>} Json */
/** @typedef {Record<string, string | number | undefined>} Params */

const TOKEN = 'muster-token'
/** A search stops after this many pages with too few results, and offers to go on. */
const MAX_PAGES = 25

export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message)
    this.status = status
  }
}

/** It is kept until the tab closes. */
export const token = {
  /** @type {() => string | null} */
  get: () => sessionStorage.getItem(TOKEN),
  /** @type {(text: string) => void} */
  set: (text) => sessionStorage.setItem(TOKEN, text.replace(/[^!-~]/g, '')),
  /** @type {() => void} */
  forget: () => sessionStorage.removeItem(TOKEN),
}

/** @type {(method: string, params: Params) => string} */
export const url = (method, params) => `xrpc/io.atcr.acl.${method}${query(params)}`

/**
 * @param {string} method
 * @param {Params} params
 * @param {{body?: Json, signal?: AbortSignal}} options
 * @returns {Promise<Response>}
 */
export async function request(method, params, { body, signal } = {}) {
  const headers = new Headers(token.get() ? { authorization: `Bearer ${token.get()}` } : {})
  const sent = fetch(url(method, params), { method: body ? 'POST' : 'GET', body: JSON.stringify(body), headers, signal })
  const response = await sent.catch(() => Promise.reject(new ApiError(0, 'muster cannot be reached; check that it is running')))
  if (response.ok) return response
  const refusal = await response.json().catch(() => ({}))
  throw new ApiError(response.status, refusal.message ?? `the server answered ${response.status}`)
}

/** @type {(method: string, params?: Params, body?: Json) => Promise<Json>} */
export const call = async (method, params = {}, body) => (await request(method, params, { body })).json()

/**
 * One screen of a list. The server's pages can be short or empty, so it may take several.
 * @param {string} method
 * @param {string} field
 * @param {Params} params
 * @returns {Promise<Json>}
 */
export async function list(method, field, params, limit = 50, mostPages = MAX_PAGES) {
  const all = await call(method, { ...params, limit })
  for (let pages = 1; all.cursor && all[field].length < limit && pages < mostPages; pages++) {
    const page = await call(method, { ...params, cursor: all.cursor, limit: limit - all[field].length })
    all[field].push(...page[field])
    all.undecided = [...(all.undecided ?? []), ...(page.undecided ?? [])]
    all.lossy ||= page.lossy
    all.cursor = page.cursor
  }
  return all
}

/**
 * The DID of an account as a person typed it. A handle means whoever had it then, or else has it now.
 * @param {string | undefined} typed
 * @param {string | undefined} at
 * @returns {Promise<string | undefined>}
 */
export async function did(typed, at) {
  const text = typed?.trim().replace(/^@/, '')
  if (!text || /^did:/i.test(text)) return text
  const found = call('resolveHandle', { handle: text, at })
  return (await (at ? found.catch(() => call('resolveHandle', { handle: text })) : found)).did
}

/**
 * A hold's id, where a handle may stand for its DID.
 * @param {string | undefined} typed
 * @param {string | undefined} at
 * @returns {Promise<string | undefined>}
 */
export async function holdId(typed, at) {
  const [, account, path] = typed?.match(/^at:\/\/([^/]+)(\/.*)$/i) ?? []
  // The `did:web` of a URL, or of an address in which the port's colon has lost its escape.
  const [, host, port] = typed?.match(/^(?:https?:\/\/|did:web:)([^/:%]+)(?::(\d+))?\/?$/i) ?? []
  if (host) return `did:web:${host.toLowerCase()}${port ? `%3A${port}` : ''}`
  return account ? `at://${await did(account, at)}${path}` : did(typed, at)
}
