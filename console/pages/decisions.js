// Decisions as they are made. Each leads to its explanation, at its own moment.
import { did, holdId, list } from '../api.js'
import { h } from '../dom.js'
import { badge, card, choice, code, count, delegates, field, form, heading, holdField, holdName, notice, pager, row, table, verdict, via, when } from '../parts.js'
import { to } from '../route.js'

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ hold: typed, subject: who, allowed, at, cursor }) => ({
  title: 'Decisions',
  every: 1000,
  top: [
    heading('Decisions', 'What muster has answered, newest first. A call with a bad token never gets this far.'),
    form('Filter', [holdField('any'), field('Account', 'subject', 'any'), choice('Answer', 'allowed', { '': 'any', false: 'denied', true: 'allowed' })]),
  ],
  async results() {
    const [hold, subject] = await Promise.all([holdId(typed, at), did(who, at)])
    const found = await list('listDecisions', 'decisions', { hold, subject, allowed, at, cursor }, 50, 1)
    const decisions = table(found.decisions, {
      Time: (it) => [when(it.time), it.count > 1 && h('small', {}, `${count(it.count)} times`), it.node && h('small', {}, `on ${it.node}`)],
      Account: (it) => [it.handle ?? (it.subject ? code(it.subject) : 'anonymous'), delegates(it)],
      Asked: (it) => [`${it.action} `, h('a', { href: to('hold', { hold: it.hold }), title: it.hold }, holdName(it.hold))],
      Answer: (it) => [row(verdict(it), it.degraded && badge('degraded', 'warn')), via(it)],
      Why: (it) => h('a', { href: to('check', { hold: it.hold, subject: it.subject, action: it.action, at: it.time }) }, 'Explain'),
    }, found.cursor ? 'None among these 10,000.' : 'None yet.')
    return [found.lossy && notice('Some decisions in this span are missing, for overload, a crash, the size limit, or a node that does not answer.', 'warn'), card('', decisions, pager(found))]
  },
})
