// Every hold, with search.
import { did, list } from '../api.js'
import { h } from '../dom.js'
import { card, code, field, form, heading, holdName, notice, pager, standing, table } from '../parts.js'
import { to } from '../route.js'

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ q, subject, at, cursor }) => ({
  title: 'Holds',
  every: 5000,
  top: [
    heading('Holds', 'Every hold that a record declares or names.'),
    form('Search', [field('Name, handle or DID', 'q', 'any part of it'), field('Open to', 'subject', 'a handle or DID')]),
  ],
  async results() {
    const found = await list('listHolds', 'holds', { q, subject: await did(subject, at), at, cursor })
    const holds = table(found.holds, {
      Hold: (it) => [h('a', { href: to('hold', { hold: it.hold }) }, h('strong', {}, holdName(it.hold))), it.hold.startsWith('at://') && h('small', {}, code(it.hold))],
      Account: (it) => it.handle,
      State: standing,
      ...(subject && { May: (it) => it.actions.join(', ') }),
    }, found.cursor ? 'None so far.' : q || subject ? 'No hold matches.' : 'No hold is known yet.')
    return [found.undecided?.length > 0 && notice(`For ${found.undecided.length} more, the answer is unknown.`, 'warn'), card('', holds, pager(found))]
  },
})
