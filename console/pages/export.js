// Downloading an audit trail.
import { call, did, holdId, request, token, url } from '../api.js'
import { h, show } from '../dom.js'
import { callFields, callFilter, card, choice, code, count, facts, field, form, heading, holdField, notice, prose } from '../parts.js'
import { here } from '../route.js'

/** @type {(values: import('../route.js').Params, at: string | undefined) => Promise<string>} */
async function download({ trail, format, since, ...typed }, at) {
  const until = typed.until || at
  const params = { trail, format, since, until, ...callFilter(typed), hold: await holdId(typed.hold, until), subject: await did(typed.subject, until) }
  const [name, response] = [`muster-${trail}.${format}`, await request('exportAudit', params)]
  // A plain link streams to disk, but cannot carry a token.
  const file = token.get() ? URL.createObjectURL(await response.blob()) : await response.body?.cancel()
  h('a', { href: file ?? url('exportAudit', params), download: name }).click()
  if (file) setTimeout(() => URL.revokeObjectURL(file), 60_000)
  return name
}

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ at }) => {
  const outcome = h('div', { role: 'status' })
  const fields = [
    holdField('all', 'whole'),
    field('Account', 'subject', 'all'),
    field('Since', 'since', 'an entry, or 2030-01-31T12:00:00Z'),
    field('Until', 'until', at ?? 'now'),
    choice('Trail', 'trail', { changes: 'Changes, with their evidence', decisions: 'Decisions' }),
    choice('Format', 'format', { jsonl: 'JSON Lines, which can be verified', csv: 'CSV, for spreadsheets' }),
    ...callFields(),
  ]
  const send = async (/** @type {import('../route.js').Params} */ values) => {
    history.replaceState(null, '', here(values))
    show(outcome, notice('Exporting…'))
    const saved = download(values, at).then((name) => notice(['Saving ', code(name), '.'], 'good'))
    show(outcome, await saved.catch((error) => notice(prose(`Cannot export: ${error.message}.`), 'bad')))
  }
  return {
    title: 'Export',
    top: [heading('Export', 'An audit trail, as a file. The fields from Entry point on are only for decisions.'), card('', form('Download', fields, send), outcome)],
    async results() {
      const head = await call('getHead', { at })
      const advice = 'Keep this hash where the operator cannot change it. A complete export of changes can then be checked against it, offline.'
      return card('Verifying', h('p', {}, advice), facts({
        Entries: count(head.seq),
        Head: code(head.hash),
        Command: code(`muster audit verify muster-changes.jsonl --head ${head.hash}`),
      }))
    },
  }
}
