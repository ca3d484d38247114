// XRPC errors and outgoing requests.

export class Refusal extends Error {
  constructor(status, name, message) {
    super(message)
    this.status = status
    this.body = { error: name, message }
  }
}

export function need(condition, message, name = 'InvalidRequest', status = 400) {
  if (!condition) throw new Refusal(status, name, message)
}

/** Runs a check, and turns whatever it throws into this error. */
export async function orRefuse(status, name, check) {
  try {
    return await check()
  } catch (error) {
    throw new Refusal(status, name, error.message)
  }
}

/** An answer that is not plain JSON. */
export class Reply {
  constructor(status, headers, body) {
    Object.assign(this, { status, headers, body })
  }
}

export const jsonReply = (status, value, headers = {}) =>
  new Reply(status, { 'content-type': 'application/json', ...headers }, JSON.stringify(value))

export const isLocal = (url) => URL.canParse(url) && ['localhost', '127.0.0.1'].includes(new URL(url).hostname)

/** Answers `{status, body}`, where a body that is not JSON is text, or null if empty. */
export async function send(url, options = {}) {
  // Addresses come from tokens and documents, and a test must never leave the machine.
  need(isLocal(url), `${url} is not on this machine`)
  const response = await fetch(url, { ...options, redirect: 'manual', signal: AbortSignal.timeout(20_000) })
  const text = await response.text()
  try {
    return { status: response.status, body: JSON.parse(text) }
  } catch {
    return { status: response.status, body: text || null }
  }
}

export function methodUrl(base, method, params = {}) {
  const given = Object.entries(params ?? {}).filter(([, value]) => value != null)
  return `${base.replace(/\/$/, '')}/xrpc/${method}${given.length ? `?${new URLSearchParams(given)}` : ''}`
}

export const query = (base, method, params, headers) => send(methodUrl(base, method, params), { headers })

export const procedure = (base, method, input, headers) =>
  send(methodUrl(base, method), { method: 'POST', headers: { 'content-type': 'application/json', ...headers }, body: JSON.stringify(input) })

export const bearer = (token) => ({ authorization: `Bearer ${token}` })

export function bearerOf(headers) {
  const token = /^Bearer (\S+)$/i.exec(headers.authorization ?? '')?.[1]
  need(token, 'no bearer token', 'AuthenticationRequired', 401)
  return token
}

/** Shallow. A null or undefined value removes its field. */
export const merge = (base, changes) => Object.fromEntries(Object.entries({ ...base, ...changes }).filter(([, value]) => value != null))

/** Two to a page, so that short listings page too. */
export function pageSize(limit = '100', total) {
  need(/^\d+$/.test(limit) && limit >= 1 && limit <= 1000, 'limit is not from 1 to 1000')
  return total > 50 ? Number(limit) : Math.min(limit, 2)
}
