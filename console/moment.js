// The bar above each page, which sets all of them to a past moment.
import { call } from './api.js'
import { h, show } from './dom.js'
import { when } from './parts.js'
import { go, here } from './route.js'

const label = h('p', { 'aria-live': 'polite' })
const slider = h('input', { type: 'range', min: 1, 'aria-label': 'Position in the log' })
const picker = h('input', { type: 'datetime-local', step: 1, 'aria-label': 'Go to a time, in UTC' })
const now = h('button', {}, 'Now')
const bar = /** @type {HTMLElement} */ (document.getElementById('moment'))

bar.append(label, slider, picker, now)
slider.oninput = () => show(label, `Entry ${slider.value} of ${slider.max}`)
slider.onchange = () => go(here({ at: slider.value }))
now.onclick = () => go(here({ at: undefined }))
picker.onchange = () => {
  // While a year is being typed, it is briefly a very early one.
  if (picker.valueAsNumber > 0) go(here({ at: new Date(picker.valueAsNumber).toISOString() }))
}

/**
 * @param {string | undefined} at
 * @param {boolean} applies whether the page can show the past
 * @param {AbortSignal} signal
 */
export async function showMoment(at, applies, signal) {
  bar.hidden = !applies
  bar.classList.toggle('past', Boolean(at))
  // Unlike `disabled`, this keeps the keyboard's place.
  now.ariaDisabled = String(!at)
  if (!applies) return
  // The page makes the same request, and says what is wrong with it.
  const [end, then] = await Promise.all([call('getHead'), call('getHead', { at })].map((it) => it.catch(() => undefined)))
  if (signal.aborted) return
  show(label, at ? [h('strong', {}, 'As of '), then ? [when(then.time), `, entry ${then.seq}`] : at] : h('strong', {}, 'Showing now'))
  if (!end || !then || slider.matches(':active')) return
  slider.max = end.seq
  slider.value = then.seq
  if (document.activeElement !== picker) picker.value = at ? then.time.slice(0, 19) : ''
}
