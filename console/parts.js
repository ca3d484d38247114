// What several pages show.
import { call } from './api.js'
import { h } from './dom.js'
import { current, go, here, to } from './route.js'

/** @typedef {import('./api.js').Json} Json */
/** @typedef {import('./dom.js').Child} Child */
/** @typedef {import('./route.js').Params} Params */
/** @typedef {'good' | 'bad' | 'warn' | ''} Tone */

/**
 * @typedef {object} Page
 * @property {string} title
 * @property {Child} [top] stays as it is while the results change
 * @property {() => Promise<Child>} results
 * @property {number} [every] milliseconds between refreshes
 * @property {boolean} [watches] refresh when the hold changes
 * @property {boolean} [timeless] it cannot show the past
 */

/** @type {(text: Child, tone?: Tone) => HTMLElement} */
export const badge = (text, tone = '') => h('span', { class: `badge ${tone}` }, text)
/** @type {(text: Child, tone?: Tone) => HTMLElement} */
export const notice = (text, tone = '') => h('p', { class: `notice ${tone}` }, text)
/** @type {(text: Child) => HTMLElement} */
export const code = (text) => h('code', {}, text)
/** @type {(...children: Child[]) => HTMLElement} */
export const row = (...children) => h('div', { class: 'row' }, ...children)
/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => h('section', { class: 'card' }, title && h('h2', {}, title), ...children)
/** @type {(title: Child, summary: Child) => HTMLElement} */
export const heading = (title, summary) => h('header', {}, h('h1', {}, title), h('p', { class: 'dim' }, summary))
/** @type {(time: string) => HTMLElement} */
export const when = (time) => h('time', { datetime: time }, `${time.slice(0, 19).replace('T', ' ')} UTC`)
/** @type {(number: number) => string} */
export const count = (number) => number.toLocaleString('en')
/** @type {(uri: string) => string} */
export const path = (uri) => uri.split('/').slice(3).join('/')
/** @type {(hold: string) => string} */
export const holdName = (hold) => (hold.startsWith('at://') ? hold.slice(hold.lastIndexOf('/') + 1) : hold)
/** @type {(answer: Json) => HTMLElement} */
export const verdict = (answer) => badge(`${answer.allowed ? 'allowed' : 'denied'}: ${answer.reason}`, answer.allowed ? 'good' : 'bad')
/** The server's own sentences put names between backticks. @type {(text: string) => Child} */
export const prose = (text) => text.split('`').map((part, index) => (index % 2 ? code(part) : part))

/**
 * A link that checks the account.
 * @param {{did?: string, handle?: string}} who
 * @param {Params} params
 * @returns {Child}
 */
export function account({ did, handle }, params) {
  const link = h('a', { href: to('check', { subject: did, ...params }) }, handle ?? (did ? code(did) : 'anonymous'))
  return [link, handle && h('small', {}, code(did))]
}

/** @type {(hold: Json) => HTMLElement} */
export const standing = (hold) =>
  row(
    badge(hold.public ? 'public' : 'private'),
    hold.closed && badge(`denies all: ${hold.closed}`, 'bad'),
    hold.degraded && badge('degraded', 'warn'),
  )

/** The memberships through which a rule applies. @type {(groups: string[] | undefined) => Child} */
export const through = (groups) => groups?.map((group, depth) => h('small', {}, `${'\u2003'.repeat(depth)}↳ `, code(group)))
/** @type {(answer: Json) => Child} */
export const via = (answer) => through(answer.via?.map((/** @type {Json} */ step) => step.group))

/** The keys that acted for an account. @type {(it: Json) => Child} */
export const delegates = ({ delegations }) => delegations?.map((/** @type {Json} */ link) => h('small', { title: link.cid }, '↳ ', code(link.to)))

const MEMBERSHIPS = /** @type {Json} */ ({ list: 'a list', listItem: 'lists', follow: 'follows', trustList: 'trusts' })

/** Whom a rule is about. @type {(rule: Json, hold: string | undefined) => Child} */
export const target = (rule, hold) => [
  rule.member && (rule.member.startsWith('did:') ? h('a', { href: to('check', { hold, subject: rule.member }) }, code(rule.member)) : code(rule.member)),
  rule.memberPattern && code(rule.memberPattern.join(', ')),
]

/** @type {(rule: Json) => Child} */
export const effect = (rule) => [
  rule.kind === 'bar' && badge('bars', 'bad'),
  rule.kind === 'grant' && badge(rule.actions?.join(', ') || 'grants nothing'),
  rule.kind === 'declaration' && badge(rule.public ? 'public hold' : 'private hold'),
  rule.kind in MEMBERSHIPS && badge(MEMBERSHIPS[rule.kind]),
  rule.state !== 'live' && badge(rule.state, 'warn'),
]

/** @type {(rule: Json) => Child} */
export const terms = (rule) => [rule.reason && h('q', {}, rule.reason), rule.expiresAt && h('small', {}, 'until ', when(rule.expiresAt))]

/** @type {(change: Json, hold: string | undefined) => HTMLElement} */
export const ruleChange = ({ op, rule, through: groups }, hold) => {
  const words = /** @type {Json} */ ({ create: 'Added', update: 'Changed', delete: 'Removed', expire: 'Expired' })
  return h('div', {}, row(h('strong', {}, words[op] ?? op), effect(rule), target(rule, hold)), terms(rule), h('small', {}, code(path(rule.uri))), through(groups))
}

/**
 * @param {Json[]} items
 * @param {Record<string, (item: Json) => Child>} columns by their headings
 * @param {string} empty
 * @returns {HTMLElement}
 */
export function table(items, columns, empty) {
  if (items.length === 0) return h('p', { class: 'dim' }, empty)
  const cells = (/** @type {Json} */ item) => Object.entries(columns).map(([name, cell]) => h('td', { 'data-label': name }, h('div', {}, cell(item))))
  const head = h('tr', {}, Object.keys(columns).map((name) => h('th', { scope: 'col' }, name)))
  return h('table', {}, h('thead', {}, head), h('tbody', {}, items.map((item) => h('tr', {}, cells(item)))))
}

/** @type {(facts: Record<string, Child>) => HTMLElement} */
export const facts = (facts) => h('dl', {}, Object.entries(facts).flatMap(([name, value]) => (value ? [h('dt', {}, name), h('dd', {}, value)] : [])))

/** @type {(list: Json) => Child} */
export const pager = ({ cursor }) =>
  (cursor || current().params.cursor) &&
  row(current().params.cursor && h('a', { href: here({}) }, '← First page'), cursor && h('a', { href: here({ cursor }), rel: 'next' }, 'Next page →'))

/** @type {(problems: Json[], hold: string | undefined) => HTMLElement} */
export const problemTable = (problems, hold) =>
  table(problems, {
    Record: ({ rule }) => [target(rule, hold), h('small', {}, code(path(rule.uri)))],
    Kind: ({ kind }) => badge(kind, 'warn'),
    Cause: ({ cause }) => prose(cause),
    Fix: ({ fix }) => prose(fix),
  }, 'No problems.')

/**
 * Who gains and who loses, from `diff` or `simulate`.
 * @param {Json} result
 * @param {string | undefined} hold
 * @returns {Child}
 */
export function shifts({ gains, losses, considered, complete }, hold) {
  const all = [...losses.map((/** @type {Json} */ it) => ({ ...it, lost: true })), ...gains]
  const columns = {
    Account: (/** @type {Json} */ it) => account(it, { hold }),
    Change: (/** @type {Json} */ it) => [badge(`${it.lost ? 'loses' : 'gains'} ${it.actions.join(', ')}`, it.lost ? 'bad' : 'good'), h('small', {}, `${it.before} → ${it.after}`), via(it)],
  }
  const shown = all.length > 200 ? ` The first 200 of ${count(all.length)} changes are shown.` : ''
  const scope = `Known accounts compared: ${count(considered)}.${complete ? '' : ' Others may be affected too.'}`
  return [table(all.slice(0, 200), columns, 'None of them gains or loses access.'), h('small', {}, scope + shown)]
}

/** @type {(label: string, name: string, hint: string, size?: string) => HTMLLabelElement} */
export const field = (label, name, hint, size = 'wide') =>
  h('label', { class: size }, label, h('input', { name, value: current().params[name], placeholder: hint, autocapitalize: 'off', autocomplete: 'off', spellcheck: 'false' }))

/** @type {(label: string, name: string, options: Record<string, string>) => HTMLElement} */
export const choice = (label, name, options) =>
  h('label', {}, label, h('select', { name }, Object.entries(options).map(([value, text]) => h('option', { value, selected: value === current().params[name] }, text))))

/** The fields that narrow decisions by what they were for. @type {() => HTMLElement[]} */
export const callFields = () => [
  choice('Entry point', 'entry', { '': 'any', query: 'query API', hold: 'hold', registry: 'registry', space: 'space' }),
  field('Method', 'method', 'any'),
  field('Credential', 'credential', 'an id, or a kind such as api-key'),
  field('Operator token', 'tokenName', 'any name'),
  field('Digest', 'digest', 'any'),
  field('Repository', 'repository', 'any'),
]

/**
 * The values of those fields, as the API's parameters.
 * @param {import('./route.js').Params} params
 * @returns {import('./route.js').Params}
 */
export function callFilter({ entry, method, credential, tokenName, digest, repository }) {
  // A pasted key or token is cut down to its id, so that its secret is not sent.
  return { entry, method, credential: credential?.replace(/^muster(?:op)?_([0-9a-f]+)_.*/, '$1'), tokenName, digest, repository }
}

/** A field that suggests the holds that match what is typed. @type {(hint?: string, size?: string) => HTMLElement} */
export const holdField = (hint = 'at://…/io.atcr.hold/name, or a DID', size = 'wide') => {
  const [label, options] = [field('Hold', 'hold', hint, size), h('datalist', { id: 'holds' })]
  const input = /** @type {HTMLInputElement} */ (label.control)
  input.setAttribute('list', 'holds')
  input.onfocus = input.oninput = async () => {
    const q = input.value
    const { holds } = await call('listHolds', { q, limit: 20 }).catch(() => ({ holds: [] }))
    if (q === input.value) options.replaceChildren(...holds.map((/** @type {Json} */ it) => h('option', { value: it.hold }, it.handle)))
  }
  label.append(options)
  return label
}

/**
 * By default, sending it puts its fields in the address.
 * @param {string} action
 * @param {Child[]} fields
 * @param {(values: Params) => void} send
 * @returns {HTMLFormElement}
 */
export function form(action, fields, send = (values) => go(here(values))) {
  const element = h('form', {}, ...fields, h('button', { type: 'submit', name: 'send' }, action))
  element.onsubmit = (event) => {
    event.preventDefault()
    send(Object.fromEntries(Array.from(new FormData(element), ([name, value]) => [name, String(value).trim()])))
  }
  return element
}

/** @type {() => HTMLElement} */
export const chooseHold = () => notice(['Give a hold above, or ', h('a', { href: to('holds') }, 'pick one from the list'), '.'])

/** @type {(problems: Json[]) => HTMLElement | false} */
export const repoProblems = (problems) =>
  problems.length > 0 &&
  card('Repos that cannot be read or confirmed', table(problems, {
    Repo: (it) => [code(it.repo), it.scope && h('small', {}, it.scope)],
    Cause: (it) => it.cause,
    Fix: (it) => it.fix,
  }, ''))
