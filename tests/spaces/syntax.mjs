// Identifiers, revisions and the JSON form of bytes.
import { need } from './xrpc.mjs'

const matches = (pattern) => (text) => typeof text === 'string' && pattern.test(text)

export const isDid = matches(/^did:[a-z]+:[\w.:%-]*[\w.-]$/)
export const isNsid = matches(/^[a-z][a-z\d-]*(\.[a-z\d][a-z\d-]*)+\.[a-z][a-z\d]*$/i)
export const isRecordKey = matches(/^(?!\.\.?$)[\w.:~-]{1,512}$/)
export const isTid = matches(/^[2-7a-j][2-7a-z]{12}$/)
export const isText = (text, most = Infinity) => typeof text === 'string' && text.length > 0 && Buffer.byteLength(text) <= most

/** Refuses anything but a whole space reference. */
export function authorityOf(space) {
  const [scheme, authority, type, key, ...rest] = typeof space === 'string' ? space.split('/') : []
  need(scheme === 'at:space' && isDid(authority) && isNsid(type) && isRecordKey(key) && !rest.length, `${space} is not a space`)
  return authority
}

export function tidAt(micros) {
  const digits = (BigInt(micros) << 10n).toString(32).padStart(13, '0')
  return digits.replace(/./g, (digit) => '234567abcdefghijklmnopqrstuvwxyz'[parseInt(digit, 32)])
}

let lastMicros = 0

export function nextTid() {
  lastMicros = Math.max(lastMicros + 1, Date.now() * 1000)
  return tidAt(lastMicros)
}

export const base64 = (bytes) => Buffer.from(bytes).toString('base64').replace(/=+$/, '')
export const jsonBytes = (bytes) => ({ $bytes: base64(bytes) })
export const isJsonDigest = (value) => matches(/^[A-Za-z\d+/]{43}=?$/)(value?.$bytes) && Object.keys(value).length === 1
