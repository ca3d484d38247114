// The sources and their lag, and the server at a glance.
import { call } from '../api.js'
import { h } from '../dom.js'
import { badge, card, code, count, facts, heading, notice, repoProblems, table, when } from '../parts.js'
import { to } from '../route.js'

/** @type {(bytes: number) => string} */
const size = (bytes) => (bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`)

/** @type {(milliseconds: number) => string} */
const lag = (milliseconds) => {
  const seconds = milliseconds / 1000
  return seconds < 100 ? `${seconds.toFixed(1)} s` : seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${count(Math.round(seconds / 3600))} h`
}

/** @type {(name: string, value: number, alarming?: boolean) => HTMLElement} */
const figure = (name, value, alarming) => h('div', { class: `card ${alarming && value > 0 ? 'bad' : ''}` }, h('strong', {}, count(value)), h('small', {}, name))

/** @type {(ready: boolean, cluster: import('../api.js').Json) => HTMLElement} */
const membership = (ready, { role, degraded }) => {
  if (role === 'joining') return notice('Not ready: this node is catching up with its cluster.', 'warn')
  if (degraded) return notice('Degraded: this node has no word from a leader, so its answers may be behind.', 'warn')
  return ready ? notice('Ready: this node has all of the log.', 'good') : notice('Not ready: the leader’s sources have not caught up.', 'warn')
}

/** @returns {import('../parts.js').Page} */
export default () => ({
  title: 'Status',
  timeless: true,
  every: 2000,
  top: heading('Status', 'Where the rules come from, and how current they are.'),
  async results() {
    const { ready, repos, sources, hold, bytes, cluster, ...server } = await call('getStatus')
    return [
      cluster ? membership(ready, cluster) : ready ? notice('Ready: every source is caught up.', 'good') : notice('Not ready: a source is not caught up, or is still being searched for holds.', 'warn'),
      h('div', { class: 'figures' }, [
        figure('repos followed', repos.followed),
        figure('being read', repos.backfilling),
        figure('failing', repos.failing, true),
        figure('stale', repos.stale, true),
        figure('over a limit', repos.overLimit, true),
        figure('accounts in use', server.accounts),
      ]),
      cluster && card('Cluster', facts({
        Node: [code(cluster.node), ' ', badge(cluster.role, cluster.degraded ? 'warn' : 'good')],
        Leader: cluster.leader ? code(cluster.leader) : badge('none is heard', 'bad'),
        Lag: `${count(cluster.lagEntries)} entries; last known to be current ${lag(cluster.lagMs)} ago`,
        Prefix: code(cluster.prefix),
        Settings: cluster.settingsDiffer && badge('the leader has other sources or limits', 'warn'),
        Stream: cluster.aheadOfStream && badge('it has lost history that this node has', 'bad'),
      })),
      card('Sources', table(sources, {
        Source: (it) => [code(it.url), h('small', {}, it.kind === 'relay' ? 'relay' : 'PDS')],
        State: (it) => [it.live ? badge(it.discovered ? 'live' : 'live, searching', 'good') : badge('not live', 'bad'), it.error && h('small', {}, it.error), it.listingError && h('small', {}, it.listingError), it.ignoresPings && h('small', {}, 'It answers no ping, so its repos are polled.')],
        Lag: (it) => lag(it.lagMs),
        Reconnects: (it) => count(it.reconnects),
      }, cluster && cluster.role !== 'leader' ? 'The leader follows the sources, and shows them.' : 'None: this muster keeps its own repo, or replays a recording.')),
      repoProblems(repos.problems ?? []),
      card('Server', facts({
        Hold: hold && [h('a', { href: to('hold', { hold: hold.acl }) }, code(hold.acl)), ' at ', code(hold.url)],
        Log: `${count(server.seq)} entries`,
        Data: [code(server.data), `: ${size(bytes.database)}, with ${size(bytes.free)} free`],
        Started: when(server.startedAt),
        Version: server.version,
      })),
    ]
  },
})
