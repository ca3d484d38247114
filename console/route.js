// All that a page shows is in its address, so that any link can be shared.

/** @typedef {Record<string, string | undefined>} Params */
/** @typedef {{page: string, params: Params}} Route */

/**
 * @param {Record<string, string | number | undefined>} params
 * @returns {string} with its `?`, or empty
 */
export function query(params) {
  const given = Object.entries(params).filter(([, value]) => value !== undefined && value !== '')
  const text = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString()
  return text && `?${text.replaceAll('%3A', ':').replaceAll('%2F', '/')}`
}

/** @returns {Route} */
export function current() {
  const [page, ...rest] = location.hash.replace(/^#\/?/, '').split('?')
  const given = Array.from(new URLSearchParams(rest.join('?')), ([name, value]) => [name, value.trim() || undefined])
  return { page: page.replace(/\/$/, ''), params: Object.fromEntries(given) }
}

/**
 * The address of a page, at the moment that is shown now.
 * @param {string} page
 * @param {Params} params
 * @returns {string}
 */
export function to(page, params = {}) {
  return `#/${page}${query({ at: current().params.at, ...params })}`
}

/**
 * The address of this page with some parameters changed, from its first page of results.
 * @param {Params} changes
 * @returns {string}
 */
export function here(changes) {
  const { page, params } = current()
  return to(page, { ...params, cursor: undefined, ...changes })
}

/**
 * Shows an address, afresh if it is the one shown.
 * @param {string} address
 */
export function go(address) {
  if (location.hash === address) dispatchEvent(new Event('hashchange'))
  else location.hash = address
}
