// Making elements. Text only ever becomes a text node, so nothing from a record can be markup.

/** @typedef {Node | string | number | false | null | undefined | Children} Child */
/** @typedef {{ flat: unknown, [index: number]: Child }} Children an array; JSDoc cannot recurse through `[]` */

/** Marks that reorder or hide the text around them. */
const HIDING = /[\u061c\u200b-\u200f\u2028-\u202e\u2060-\u2069\ufeff]|(?!\s)\p{Cc}/gu

/**
 * @param {Child[]} children
 * @returns {(Node | string)[]}
 */
export function nodes(children) {
  return children.flatMap((child) => {
    if (child === false || child === null || child === undefined) return []
    return Array.isArray(child) ? nodes(child) : child instanceof Node ? child : String(child).replace(HIDING, '\ufffd')
  })
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number | boolean | undefined>} attributes
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(name, String(value))
  }
  element.append(...nodes(children))
  return element
}

/**
 * Replaces what is in `region` if it differs, and keeps the keyboard's place.
 * @param {HTMLElement} region
 * @param {Child} content
 */
export function show(region, content) {
  const next = h('div', {}, content)
  if (next.innerHTML === region.innerHTML) return
  const focused = region.contains(document.activeElement) && document.activeElement?.getAttribute('href')
  region.replaceChildren(...next.childNodes)
  Array.from(region.querySelectorAll('a')).find((link) => link.getAttribute('href') === focused)?.focus({ preventScroll: true })
}
