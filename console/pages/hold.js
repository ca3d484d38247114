// One hold's crew, bars, patterns and problems.
import { did, holdId, list } from '../api.js'
import { h } from '../dom.js'
import { account, badge, card, code, effect, field, form, heading, holdName, notice, pager, path, problemTable, repoProblems, row, standing, table, target, terms, via } from '../parts.js'
import { here, to } from '../route.js'

/** @typedef {import('../route.js').Params} Params */
/** @typedef {import('../dom.js').Child} Child */

const TABS = { crew: 'Crew', bars: 'Bars', patterns: 'Patterns', problems: 'Problems' }

/** @type {(params: Params) => Promise<Child>} */
async function crew({ hold, at, cursor }) {
  const found = await list('listMembers', 'members', { hold, at, cursor })
  const members = table(found.members, {
    Account: (it) => account(it, { hold }),
    May: (it) => row(badge(it.actions.join(', ')), it.degraded && badge('degraded', 'warn')),
    Through: (it) => (it.rule ? [code(path(it.rule)), via(it)] : 'the hold is its own'),
  }, 'Nobody on this page.')
  const patterns = h('a', { href: here({ tab: 'patterns' }) }, 'patterns')
  const others = !found.complete && notice(['These are the accounts that records name. Others may have access too, as through ', patterns, '.'])
  return [standing(found), card('', members, pager(found)), others]
}

/** @type {(only: string, params: Params) => Promise<Child>} */
async function rules(only, { hold, q, at, cursor }) {
  const search = (/** @type {string | undefined} */ q) => list('listRules', 'rules', { hold, only, q, at, cursor })
  let found = await search(q)
  // Records name accounts by DID, so a handle that is in none is tried as one.
  const named = q?.includes('.') && found.rules.length === 0 && (await did(q, at).catch(() => undefined))
  if (named) found = await search(named)
  const records = table(found.rules, {
    Who: (it) => target(it, hold),
    Effect: (it) => row(effect(it)),
    Terms: terms,
    Record: (it) => code(path(it.uri)),
  }, found.cursor ? 'None so far.' : q ? 'No record matches.' : `No ${only}.`)
  return [standing(found), card('', records, pager(found))]
}

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default (params) => {
  const { hold: typed = '', tab = 'crew', q, at, cursor } = params
  const tabs = Object.entries(TABS).map(([name, text]) => h('a', { href: here({ tab: name, q: undefined }), 'aria-current': name === tab && 'page' }, text))
  return {
    title: holdName(typed),
    watches: true,
    top: [
      heading(holdName(typed), [code(typed), ' · ', h('a', { href: to('check', { hold: typed }) }, 'Check an account')]),
      h('nav', { class: 'tabs', 'aria-label': 'Records' }, tabs),
      tab !== 'problems' && form('Search', [field('Find a record', 'q', 'a handle, or any part of a DID, pattern or reason')]),
    ],
    async results() {
      const hold = await holdId(typed, at)
      if (tab === 'problems') {
        const found = await list('listProblems', 'problems', { hold, at, cursor })
        return [repoProblems(found.repos ?? []), card('', found.cursor && found.problems.length === 0 ? 'None so far.' : problemTable(found.problems, hold), pager(found))]
      }
      return tab === 'crew' && !q ? crew({ ...params, hold }) : rules(tab === 'crew' ? 'grants' : tab, { ...params, hold })
    },
  }
}
