// Who would gain or lose, if records were added or removed.
import { call, did, holdId } from '../api.js'
import { card, choice, chooseHold, field, form, heading, holdField, notice, problemTable, shifts } from '../parts.js'

/** @typedef {import('../api.js').Json} Json */

/** @type {(text: string | undefined) => string[]} */
const words = (text) => text?.split(/\s+/).map((word) => word.replace(/^,|,$/g, '')).filter(Boolean) ?? []

/**
 * As `muster crew add` would write it: a handle stands for its DID.
 * @param {string} who
 * @param {string | undefined} at
 * @returns {Promise<Json>}
 */
async function naming(who, at) {
  return /^!|\*|^(regex|pds):/i.test(who) ? { memberPattern: who } : { member: await did(who, at) }
}

/**
 * @param {import('../route.js').Params} params
 * @returns {import('../parts.js').Page}
 */
export default ({ hold: typed, grant, role = 'write', bar, remove, subjects, at }) => ({
  title: 'What if',
  watches: true,
  top: [
    heading('What if', 'Try a change without writing it. Put spaces between several entries.'),
    card('', form('Try it', [
      holdField(undefined, 'whole'),
      field('Grant', 'grant', 'handles, DIDs or patterns'),
      choice('As', 'role', { write: 'write', read: 'read', admin: 'admin' }),
      field('Bar', 'bar', 'handles, DIDs or patterns'),
      field('Remove records', 'remove', 'io.atcr.hold.crew/key'),
      field('Also compare', 'subjects', 'handles or DIDs'),
    ])),
  ],
  async results() {
    if (!typed) return chooseHold()
    if (!grant && !bar && !remove) return notice('Give something to grant, bar or remove.')
    const hold = await holdId(typed, at)
    /** @type {(collection: string, fields: Json) => (who: string) => Promise<Json>} */
    const added = (collection, fields) => async (who) => ({ collection, record: { hold, ...fields, ...(await naming(who, at)) } })
    const add = await Promise.all([...words(grant).map(added('io.atcr.hold.crew', { role })), ...words(bar).map(added('io.atcr.hold.crew.barred', {}))])
    const others = await Promise.all(words(subjects).map((who) => did(who, at)))
    const result = await call('simulate', {}, { hold, add, remove: words(remove), subjects: others, at })
    return [card('What would change', shifts(result, hold)), result.problems.length > 0 && card('Problems with those records', problemTable(result.problems, hold))]
  },
})
