// Knowing when what is shown may have changed.
import { holdId, request } from './api.js'

/** @type {(milliseconds: number) => Promise<void>} */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds))

/**
 * Calls `refresh` again and again, until `signal`.
 * @param {() => Promise<void>} refresh
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 */
export async function poll(refresh, milliseconds, signal) {
  for (await pause(milliseconds); !signal.aborted; await pause(milliseconds)) await refresh()
}

/**
 * Calls `refresh` after each change that bears on a hold, at most once a second. The stream's
 * first event comes at once and its ticks every 15 s, which covers a reconnection and going stale.
 * @param {string} typed
 * @param {() => Promise<void>} refresh
 * @param {AbortSignal} signal
 */
export async function watch(typed, refresh, signal) {
  let changed = false
  poll(async () => {
    if (!changed) return
    changed = false
    await refresh()
  }, 1000, signal)
  while (!signal.aborted) {
    try {
      const events = (await request('watch', { hold: await holdId(typed, undefined) }, { signal })).body?.getReader()
      while (events && !(await events.read()).done) changed = true
    } catch {
      // The refresh meets the same fault, and shows it.
      changed = true
    }
    await pause(2000)
  }
}
