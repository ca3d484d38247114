// Drives the console in Chromium: `node console.mjs SCENARIO WORLD`, from tests/suite/operate/console.rs.
// With SCREENSHOTS set to a folder, it saves each page there.
import assert from 'node:assert/strict'
import { execSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { chromium } from 'playwright-core'

const world = JSON.parse(process.argv[3])
const executablePath = process.env.CHROMIUM ?? execSync('command -v chromium', { encoding: 'utf8' }).trim()
const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'] })
const page = await browser.newPage({ viewport: { width: 1280, height: 800 } })
page.setDefaultTimeout(60_000)

const faults = []
page.on('pageerror', (error) => faults.push(error.message))
page.on('console', (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()))
page.on('request', (request) => request.url().replace(/^blob:/, '').startsWith(world.url) || faults.push(request.url()))

const shows = (text, selector = '#results') => page.locator(selector, { hasText: text }).first().waitFor()
const link = (name) => page.getByRole('link', { name, exact: true }).first()

async function send(fields) {
  for (const [name, value] of Object.entries(fields)) await page.fill(`input[name=${name}]`, value)
  await page.keyboard.press('Enter')
}

async function open(name) {
  await page.getByRole('navigation', { name: 'Pages' }).getByRole('link', { name }).press('Enter')
  await shows(name, 'h1')
}

/** The page fits a phone, and every control has a name. */
async function look(name) {
  const save = (suffix) => process.env.SCREENSHOTS && page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}${suffix}.png`, fullPage: true })
  await page.locator('[aria-busy=true]').waitFor({ state: 'detached' })
  await save('')
  await page.setViewportSize({ width: 360, height: 740 })
  await page.emulateMedia({ colorScheme: 'dark' })
  await save('-phone')
  const spilling = await page.locator('.card').evaluateAll((all) => all.filter((it) => it.scrollWidth > it.clientWidth).map((it) => it.innerText))
  assert.deepEqual([spilling, await page.evaluate(() => document.documentElement.scrollWidth)], [[], 360], `${name} is too wide`)
  assert.equal(await page.locator('input, select').evaluateAll((all) => all.filter((it) => !it.labels.length && !it.ariaLabel).length), 0)
  await page.setViewportSize({ width: 1280, height: 800 })
  await page.emulateMedia({ colorScheme: 'light' })
}

async function publish(collection, rkey, record) {
  const post = async (method, body, token) => {
    const headers = { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) }
    const response = await fetch(`${world.pds}/xrpc/com.atproto.${method}`, { method: 'POST', headers, body: JSON.stringify(body) })
    assert.ok(response.ok, method)
    return response.json()
  }
  const { accessJwt } = await post('server.createSession', { identifier: world.owner, password: 'correct horse' })
  await post('repo.putRecord', { repo: world.owner, collection, rkey, record: { $type: collection, ...record }, validate: false }, accessJwt)
}

async function tour() {
  const { hold, bob } = world
  await page.goto(world.url)
  await send({ token: 'wrong' })
  await shows('not its token', 'main')
  await look('sign-in')
  await send({ token: world.token })
  await shows(world.pds)
  await look('status')

  await open('Holds')
  await send({ q: 'nothing-like-it' })
  await shows('No hold matches')
  await send({ q: 'SKIPPER' })
  await shows('skipper.test')
  await look('holds')
  await link('team').click()
  await shows('alice.company.test')
  await look('hold')
  await link('Patterns').click()
  await shows('*.company.test')
  await link('Problems').click()
  await shows('io.atcr.hold.crew/typo')
  await look('problems')

  await open('Check')
  await send({ subject: ' @Bob.company.test ' })
  await shows('Allowed', '.verdict')
  await shows("A grant's pattern matches", '[aria-current=step]')

  // The page is left alone: the bar must arrive by itself.
  const reason = '<script>window.ran = true</script><img src=x onerror="window.ran = true">'
  await publish('io.atcr.hold.crew.barred', 'bob', { member: bob, reason })
  await shows('Denied', '.verdict')
  await shows('A bar matches', '[aria-current=step]')
  await shows('io.atcr.hold.crew.barred/bob', '.decides')
  assert.equal(await page.locator('.decides q').textContent(), reason)
  assert.deepEqual(await page.evaluate(() => [window.ran, document.querySelectorAll('main script, main img').length]), [undefined, 0])
  await look('check')

  await open('Decisions')
  await fetch(`${world.url}/xrpc/io.atcr.acl.check?hold=${hold}&subject=${bob}`, { headers: { authorization: `Bearer ${world.token}` } })
  await shows('denied: barred')
  await link('token --api-token').click()
  await page.waitForFunction(() => document.querySelector('[name=tokenName]')?.value === '--api-token')
  await shows('denied: barred')
  await look('decisions')
  await send({ method: 'completeUpload' })
  await shows('None yet.')
  await send({ method: 'check' })
  await shows('denied: barred')
  await link('Explain').click()
  await shows('could not write', '.verdict')
  await page.getByRole('button', { name: 'Now' }).click()
  await shows('may not write', '.verdict')

  await open('Timeline')
  await send({ subject: 'bob.company.test' })
  await page.locator('.events > li', { hasText: 'allowed: pattern' }).last().getByRole('link').first().click()
  await shows('As of', '#moment')
  await shows('loses')
  await look('timeline')
  await open('Check')
  await send({ subject: bob })
  await shows('could write', '.verdict')
  await page.reload()
  await shows('could write', '.verdict')
  await page.getByRole('slider').press('End')
  await shows('could not write', '.verdict')
  await page.getByRole('button', { name: 'Now' }).click()
  await shows('Showing now', '#moment')

  await open('What if')
  await send({ bar: 'alice.company.test', remove: 'io.atcr.hold.crew.barred/bob' })
  await shows('barred → pattern')
  await shows('member → barred')
  await look('what-if')

  await open('Export')
  const [download] = await Promise.all([page.waitForEvent('download'), page.getByRole('button', { name: 'Download' }).click()])
  assert.match(readFileSync(await download.path(), 'utf8'), /io\.atcr\.hold\.crew\.barred\/bob/)
  await look('export')
}

async function large() {
  const timed = async (name, step) => {
    const began = performance.now()
    await step()
    console.log(`${name}: ${Math.round(performance.now() - began)} ms`)
  }
  await timed('first page', () => page.goto(`${world.url}/#/hold?hold=${world.hold}`).then(() => shows('Next page')))
  const first = await page.locator('tbody tr').allTextContents()
  assert.equal(first.length, 50)
  await look('large')
  await timed('next page', () => link('Next page →').click().then(() => shows('First page')))
  assert.deepEqual((await page.locator('tbody tr').allTextContents()).filter((row) => first.includes(row)), [])
  await timed('search by handle', () => send({ q: 'zed.test' }).then(() => shows(world.last)))
  await timed('check', () => link(world.last).click().then(() => shows('Allowed', '.verdict')))
  await timed('timeline', () => open('Timeline').then(() => shows(' more')))
  await open('Export')
  const [download] = await Promise.all([page.waitForEvent('download'), page.getByRole('button', { name: 'Download' }).click()])
  assert.ok(readFileSync(await download.path(), 'utf8').includes(world.last))
}

async function cluster() {
  await page.goto(world.url)
  await shows('this node has all of the log')
  await shows(`${world.follower} follower`)
  await shows(new RegExp(`Leader${world.leader}Lag\\d+ entries`))
  await look('cluster')
  await open('Decisions')
  await shows(`on ${world.leader}`)
}

async function groups() {
  await page.goto(`${world.url}/#/check?${new URLSearchParams({ hold: world.hold, subject: world.subject })}`)
  await shows('Allowed', '.verdict')
  for (const step of world.way) await shows(step)
  await look('groups')
}

try {
  await { tour, large, cluster, groups }[process.argv[2]]()
  assert.deepEqual(faults, [])
} catch (error) {
  console.error(page.url(), faults, await page.locator('body').innerText())
  throw error
} finally {
  await browser.close()
}
