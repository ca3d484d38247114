// Prints how many commits a second @atproto/sync verifies, from the firehose whose URL is the first argument.
// It runs as its README shows: a runner for concurrency, and cached keys. It stores nothing.
import { createRequire } from 'node:module'
import path from 'node:path'

const load = createRequire(path.join(process.env.TESTNET_NPM_DIR ?? '', 'package.json'))
const { IdResolver, MemoryCache } = load('@atproto/identity')
const { Firehose, MemoryRunner } = load('@atproto/sync')

const [url, commits, warmUp] = [process.argv[2], Number(process.argv[3]), Number(process.argv[4])]
let [seen, began] = [0, 0]

new Firehose({
  service: url.replace('http', 'ws'),
  idResolver: new IdResolver({ plcUrl: url, didCache: new MemoryCache(), fetch: globalThis.fetch }),
  runner: new MemoryRunner({ startCursor: 0 }),
  onError: (/** @type {Error} */ error) => {
    console.error(error)
    process.exit(1)
  },
  handleEvent: () => {
    if (++seen === warmUp) began = performance.now()
    if (seen < warmUp + commits) return
    console.log((commits * 1000) / (performance.now() - began))
    process.exit(0)
  },
}).start()
