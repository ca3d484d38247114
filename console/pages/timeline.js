// A hold's changes, each a way back to its moment, and what has changed since the one chosen.
import { call, did, holdId, list } from '../api.js'
import { h } from '../dom.js'
import { card, chooseHold, code, count, delegates, field, form, heading, holdField, pager, row, ruleChange, shifts, verdict, when } from '../parts.js'
import { here, to } from '../route.js'

/** @typedef {import('../api.js').Json} Json */
/** @typedef {import('../dom.js').Child} Child */

/** @type {(changes: Json[], most: number, hold: string | undefined, truncated?: boolean) => Child} */
const some = (changes, most, hold, truncated) => [
  changes.slice(0, most).map((change) => ruleChange(change, hold)),
  changes.length > most && h('small', {}, `and ${truncated ? 'over ' : ''}${count(changes.length - most)} more`),
]

/** @type {(change: Json, hold: string | undefined) => Child} */
function describe(change, hold) {
  const { kind, identity } = change
  if (change.rules) return [h('div', {}, some(change.rules, 4, hold, change.truncated)), change.actor && h('small', {}, 'by ', code(change.actor)), delegates(change)]
  if (kind === 'identity') return [code(change.did), identity.handle ? ` has the handle ${identity.handle} (${identity.handleStatus}).` : ' has no known handle.']
  if (kind === 'account') return [code(change.did), change.active ? ' is active again.' : ` is ${change.status}, says ${change.by}.`]
  if (kind !== 'repo') return `The server's ${kind} changed.`
  const state = change.over ? `is past a limit: ${change.over}` : change.behind ? 'is behind' : change.read ? 'is read and current' : 'is not read'
  return hold?.includes(change.did) && !change.scope ? `The repo ${state}.` : ['The repo of ', code(change.did), `${change.scope ? `, for its ${change.scope},` : ''} ${state}.`]
}

/** @type {(diff: Json, hold: string | undefined) => Child} */
const since = (diff, hold) => [
  card('Access changed since then', shifts(diff, hold)),
  card('Records changed since then', diff.rules.length > 0 ? some(diff.rules, 50, hold, diff.truncated) : h('p', { class: 'dim' }, 'None.')),
]

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ hold: typed, subject: who, from, at, cursor }) => ({
  title: 'Timeline',
  watches: true,
  top: [
    heading('Timeline', 'Choose a change to set every page to its moment.'),
    form('Show', [holdField(), field('Follow an account', 'subject', 'a handle or DID'), field('From', 'from', 'an entry or a time', '')]),
  ],
  async results() {
    if (!typed) return chooseHold()
    const [hold, subject] = await Promise.all([holdId(typed, at), did(who, at)])
    const [found, diff] = await Promise.all([list('history', 'changes', { hold, subject, since: from, cursor }), at ? call('diff', { hold, from: at }) : undefined])
    const hasHappened = (/** @type {Json} */ it) => !diff || (it.seq <= diff.from.seq && Date.parse(it.time) <= Date.parse(diff.from.time))
    const chosen = diff && found.changes.findLast(hasHappened)
    const event = (/** @type {Json} */ it) => {
      // An expiry is no entry of the log, so only its time names it.
      const link = h('a', { href: here({ at: it.kind === 'expiry' ? it.time : String(it.seq), cursor }) }, when(it.time))
      const title = row(link, it.kind !== 'expiry' && h('small', {}, `entry ${it.seq}`), it.answer && verdict(it.answer))
      return h('li', { class: hasHappened(it) ? undefined : 'later', 'aria-current': it === chosen && 'time' }, title, describe(it, hold))
    }
    const events = card('Changes, oldest first', h('ol', { class: 'events' }, found.changes.map(event)), pager(found))
    const crew = h('p', {}, h('a', { href: to('hold', { hold }) }, 'See the crew at that moment'))
    return diff ? h('div', { class: 'pair' }, events, h('div', { class: 'stack' }, since(diff, hold), crew)) : events
  },
})
