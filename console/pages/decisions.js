// Decisions as they are made. Each leads to its explanation, at its own moment.
import { did, holdId, list } from '../api.js'
import { h } from '../dom.js'
import { badge, callFields, callFilter, card, choice, code, count, delegates, field, form, heading, holdField, holdName, notice, pager, row, table, verdict, via, when } from '../parts.js'
import { to } from '../route.js'

/**
 * What a decision was for. Each detail that can be filtered on is a link to that filter.
 * @param {import('../api.js').Json | undefined} call
 * @returns {HTMLElement[]}
 */
function purpose(call) {
  if (!call) return []
  const { entry, method, credential, digest, repository, space, size } = call
  /** @type {(filter: import('../route.js').Params, text: string) => HTMLElement} */
  const link = (filter, text) => h('small', {}, h('a', { href: to('decisions', filter) }, text))

  const lines = [h('span', {}, `${entry} ${method.split('.').pop()}`)]
  if (credential?.name) lines.push(link({ tokenName: credential.name }, `token ${credential.name}`))
  else if (credential) lines.push(link({ credential: credential.id ?? credential.kind }, `${credential.kind} ${credential.id?.slice(0, 16) ?? ''}`))
  if (repository) lines.push(link({ repository }, repository))
  if (space) lines.push(h('small', {}, space))
  if (digest) lines.push(link({ digest }, `${digest.slice(0, 19)}…`))
  if (size !== undefined) lines.push(h('small', {}, `stored ${count(size)} bytes`))
  return lines
}

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ hold: typed, subject: who, allowed, at, cursor, ...others }) => ({
  title: 'Decisions',
  every: 1000,
  top: [
    heading('Decisions', 'What muster has answered, newest first. A call with a bad token never gets this far.'),
    form('Filter', [holdField('any'), field('Account', 'subject', 'any'), choice('Answer', 'allowed', { '': 'any', false: 'denied', true: 'allowed' }), ...callFields()]),
  ],
  async results() {
    const [hold, subject] = await Promise.all([holdId(typed, at), did(who, at)])
    const found = await list('listDecisions', 'decisions', { hold, subject, allowed, at, cursor, ...callFilter(others) }, 50, 1)
    const decisions = table(found.decisions, {
      Time: (it) => [when(it.time), it.count > 1 && h('small', {}, `${count(it.count)} times`), it.node && h('small', {}, `on ${it.node}`)],
      Account: (it) => [it.handle ?? (it.subject ? code(it.subject) : 'anonymous'), delegates(it)],
      Asked: (it) => [`${it.action} `, h('a', { href: to('hold', { hold: it.hold }), title: it.hold }, holdName(it.hold))],
      For: (it) => purpose(it.call),
      Answer: (it) => [row(verdict(it), it.call?.refusal && badge(it.call.refusal, 'warn'), it.degraded && badge('degraded', 'warn')), via(it)],
      Why: (it) => h('a', { href: to('check', { hold: it.hold, subject: it.subject, action: it.action, at: it.time }) }, 'Explain'),
    }, found.cursor ? 'None among these 10,000.' : 'None yet.')
    return [found.lossy && notice('Some decisions in this span are missing, for overload, a crash, the size limit, or a node that does not answer.', 'warn'), card('', decisions, pager(found))]
  },
})
