// What the roles share, and what a test reads back or changes.

export const urls = { own: '', upstream: '' }

export const state = {
  faults: {},
  requests: [],
  notifications: [],
  revoked: [],
}

const spent = new Set()

/** True only the first time that it sees these parts. */
export function firstUse(...parts) {
  const id = JSON.stringify(parts)
  return !spent.has(id) && Boolean(spent.add(id))
}
