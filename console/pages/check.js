// One answer, its path through the decision table, and the record that decided it.
import { call, did, holdId } from '../api.js'
import { h } from '../dom.js'
import { badge, card, choice, chooseHold, code, effect, facts, field, form, heading, holdField, holdName, path, prose, row, target, terms, via, when } from '../parts.js'

/** @typedef {import('../api.js').Json} Json */

/** The table in `docs/decisions.md`. */
const LINES = [
  ['owner', "The account is the hold's own"],
  ['over-limit', 'The hold is past a limit'],
  ['unknown-hold', 'The hold is unknown, or not read yet'],
  ['hold-inactive', "The hold's account is inactive"],
  ['stale', 'Its rules have not been confirmed lately'],
  ['public', 'This is a read of a public hold'],
  ['account-inactive', 'The account is inactive'],
  ['owner', "The account is the hold's owner"],
  ['barred', 'A bar matches'],
  ['member', 'A grant names the account'],
  ['pattern', "A grant's pattern matches"],
  ['uncertain', 'It is unknown whether a pattern or a bar matches'],
  ['expired', 'Only an expired grant matches'],
  ['no-grant', 'No grant matches'],
]

const VERBS = new Map(Object.entries({ write: 'write to', admin: 'administer' }))

/** Of the two `owner` lines, only the second rests on a record. @type {(answer: Json) => number} */
const decidingLine = ({ reason, rule }) => (reason === 'owner' && rule ? 7 : LINES.findIndex(([name]) => name === reason))

/** @type {(answer: Json) => HTMLElement} */
function decisionPath(answer) {
  const last = decidingLine(answer)
  const line = (/** @type {string[]} */ [reason, text], /** @type {number} */ index) => {
    const state = index < last ? 'passed' : index > last ? 'unreached' : answer.allowed ? 'good' : 'bad'
    const outcome = index < last ? h('small', {}, 'no') : h('span', {}, index === last && code(reason))
    return h('li', { class: state, 'aria-current': index === last && 'step' }, h('span', { class: 'step' }, index + 1), h('span', {}, text), outcome)
  }
  return card('Path through the decision table', h('ol', { class: 'path' }, LINES.map(line)), h('small', {}, 'The first line that applies gives the answer.'))
}

/** @type {(considered: Json, hold: string | undefined) => HTMLElement} */
const record = ({ outcome, detail, rule }, hold) =>
  h('div', { class: `record ${outcome === 'decides' ? 'decides' : ''}` }, [
    row(outcome === 'decides' && badge('deciding record', 'warn'), effect(rule), target(rule, hold)),
    h('div', {}, terms(rule)),
    h('small', {}, code(path(rule.uri)), ': ', prose(detail)),
  ])

const MEMBER = /** @type {Json} */ ({ yes: 'is in it', no: 'is not in it', was: 'was in it when last read', unknown: 'may or may not be in it' })

/** @type {(group: Json) => HTMLElement} */
const membership = ({ path: way, state, member, rule }) =>
  h('div', { class: 'record' }, [
    row(badge(MEMBER[member] ?? member, member === 'yes' || member === 'no' ? '' : 'warn'), state !== 'current' && badge(state, 'warn')),
    h('div', {}, code(way.at(-1)), way.length > 1 && h('small', {}, 'named by ', code(way.at(-2)))),
    rule && h('small', {}, 'by ', code(path(rule))),
  ])

/** @type {(value: string | undefined, status: string) => HTMLElement} */
const claim = (value, status) => row(value, badge(status, status === 'verified' ? 'good' : 'warn'))

/** @type {(answer: Json) => HTMLElement} */
const basis = ({ identity, repo, seq, validUntil }) =>
  card('What it rests on', facts({
    Handle: identity && claim(identity.handle, identity.handleStatus),
    PDS: identity && claim(identity.pds, identity.pdsStatus),
    Inactive: identity?.inactive?.join('; '),
    'Looked up': identity?.checkedAt && when(identity.checkedAt),
    'Repo problem': repo.problem && `${repo.problem.cause}; ${repo.problem.fix}`,
    'Rules confirmed': repo.confirmedAt && row(when(repo.confirmedAt), repo.behind && badge('behind', 'warn')),
    'Valid until': validUntil && when(validUntil),
    'Log entry': seq,
  }))

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ hold: typed, subject: who, action = 'write', at }) => ({
  title: 'Check',
  watches: true,
  top: [
    heading('Check', 'May this account use this hold, and why?'),
    form('Check', [holdField(), field('Account', 'subject', 'a handle or DID; empty is anonymous'), choice('Action', 'action', { write: 'write', read: 'read', admin: 'admin' })]),
  ],
  async results() {
    if (!typed) return chooseHold()
    const [hold, subject] = await Promise.all([holdId(typed, at), did(who, at)])
    const answer = await call('explain', { hold, subject, action, at })
    const name = h('strong', {}, answer.handle ?? subject ?? 'An anonymous caller')
    const may = at ? (answer.allowed ? 'could' : 'could not') : answer.allowed ? 'may' : 'may not'
    const verdict = h('section', { class: `card verdict ${answer.allowed ? 'good' : 'bad'}`, role: 'status' }, [
      h('h2', {}, answer.allowed ? 'Allowed' : 'Denied', ' ', answer.degraded && badge('degraded', 'warn')),
      h('p', {}, name, ` ${may} ${VERBS.get(action) ?? action} `, h('strong', {}, holdName(typed)), `. ${LINES[decidingLine(answer)]?.[1] ?? answer.reason}.`),
      via(answer),
    ])
    const records = answer.rules.length > 0 && card('Records that match, or nearly', answer.rules.map((/** @type {Json} */ it) => record(it, hold)), answer.truncated && h('small', {}, 'There are more.'))
    const groups = answer.groups && card('Groups, lists and follows', answer.groups.map(membership))
    const remedies = card('What would change it', h('ul', {}, answer.wouldChange.map((/** @type {string} */ text) => h('li', {}, prose(text)))))
    return h('div', { class: 'pair' }, h('div', { class: 'stack' }, verdict, records, groups, remedies), h('div', { class: 'stack' }, decisionPath(answer), basis(answer)))
  },
})
