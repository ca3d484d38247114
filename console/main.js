// Shows the page that the address names, and keeps it current.
import { ApiError, token } from './api.js'
import { h, nodes, show } from './dom.js'
import { poll, watch } from './live.js'
import { showMoment } from './moment.js'
import check from './pages/check.js'
import decisions from './pages/decisions.js'
import exporting from './pages/export.js'
import hold from './pages/hold.js'
import holds from './pages/holds.js'
import status from './pages/status.js'
import timeline from './pages/timeline.js'
import whatIf from './pages/what-if.js'
import { card, form, heading, notice, prose } from './parts.js'
import { current, to } from './route.js'

/** @type {Map<string, (params: import('./route.js').Params) => import('./parts.js').Page>} */
const PAGES = new Map(Object.entries({ '': status, holds, hold, check, timeline, 'what-if': whatIf, decisions, export: exporting }))
const MENU = { '': 'Status', holds: 'Holds', check: 'Check', timeline: 'Timeline', 'what-if': 'What if', decisions: 'Decisions', export: 'Export' }

const [nav, main, skip] = ['nav', 'main', '#skip'].map((selector) => /** @type {HTMLElement} */ (document.querySelector(selector)))
let shown = { page: /** @type {string | undefined} */ (undefined), leave: new AbortController() }

function askForToken() {
  const wrong = token.get() !== null
  token.forget()
  shown.leave.abort()
  showMoment(undefined, false, shown.leave.signal)
  const input = h('input', { name: 'token', type: 'password', autocomplete: 'current-password', required: true })
  const fields = form('Sign in', [h('label', { class: 'wide' }, 'API token', input)], (values) => {
    token.set(values.token ?? '')
    navigate()
  })
  const summary = 'This server has an API token. It is kept in this tab, until you close it.'
  main.replaceChildren(...nodes([heading('Sign in', summary), wrong && notice('That is not its token.', 'bad'), card('', fields)]))
  input.focus()
}

function navigate() {
  const { page: name, params } = current()
  const page = (PAGES.get(name) ?? status)(params)
  const results = h('div', { class: 'stack', id: 'results', 'aria-busy': 'true' })
  const field = main.contains(document.activeElement) && document.activeElement?.getAttribute('name')
  const wasInPage = main.contains(document.activeElement)
  const arrived = shown.page !== undefined && shown.page !== name
  shown.leave.abort()
  shown = { page: name, leave: new AbortController() }

  document.title = `${page.title} · muster`
  const link = (/** @type {[string, string]} */ [target, text]) =>
    h('a', { href: to(target, { hold: params.hold }), 'aria-current': (target === name || target === `${name}s`) && 'page' }, text)
  nav.replaceChildren(...Object.entries(MENU).map(link))
  main.replaceChildren(...nodes([page.top, results]))
  if (arrived) scrollTo(0, 0)
  const same = !arrived && Array.from(main.querySelectorAll('input, select, button')).find((it) => it.getAttribute('name') === field)
  if (same instanceof HTMLElement) same.focus()
  else if (arrived || wasInPage) main.focus({ preventScroll: true })
  keepCurrent(page, results, shown.leave.signal)
}

/**
 * @param {import('./parts.js').Page} page
 * @param {HTMLElement} results
 * @param {AbortSignal} left
 */
async function keepCurrent(page, results, left) {
  const { at, hold, cursor } = current().params
  const refresh = async () => {
    showMoment(at, !page.timeless, left)
    // An error takes the results' place, so that an old answer never passes for a current one.
    const content = await page.results().catch((error) => {
      if (error instanceof ApiError && error.status === 401 && !left.aborted) askForToken()
      return h('p', { class: 'notice bad', role: 'alert' }, prose(`Cannot show this: ${error.message}.`))
    })
    if (left.aborted) return
    show(results, content)
    results.setAttribute('aria-busy', 'false')
  }
  await refresh()
  if ((at && !page.timeless) || cursor) return
  // A browser has few connections to one server, so a hidden tab gives its stream up.
  let hidden = new AbortController()
  const follow = () => {
    hidden.abort()
    hidden = new AbortController()
    if (document.hidden || left.aborted) return
    const signal = AbortSignal.any([left, hidden.signal])
    if (page.every) poll(refresh, page.every, signal)
    else if (page.watches && hold) watch(hold, refresh, signal)
  }
  document.addEventListener('visibilitychange', follow, { signal: left })
  follow()
}

skip.onclick = () => main.focus()
addEventListener('hashchange', navigate)
navigate()
