// Uses the console as people would, on the cluster that tests/console/mod.rs has prepared.
// With SHOAL_SCREENSHOTS set to a folder, it leaves pictures there.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { createRequire } from "node:module";

const { chromium } = createRequire(new URL("../../target/web/", import.meta.url))("playwright-core");
const { CONSOLE_URL, SLOW_QUERY, SHOAL_SCREENSHOTS } = process.env;
const HOSTILE = `<img src=x onerror="document.title=1"><script>document.title=1</script>`;

const browser = await chromium.launch({
  executablePath: execSync("command -v chromium").toString().trim(),
  // Nothing but the console is within its reach.
  args: ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
const complaints = [];

async function open() {
  const page = await browser.newPage({ viewport: { width: 1600, height: 1000 }, reducedMotion: "reduce" });
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && complaints.push(message.text()));
  await page.goto(CONSOLE_URL);
  return page;
}

async function logIn(page, user, password) {
  await page.fill("#user", user);
  await page.fill("#password", password);
  await page.click("#login button");
}

async function run(page, sql) {
  await page.fill("#sql", sql);
  await page.click("#run");
}

const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const picture = (page, name) => SHOAL_SCREENSHOTS && page.screenshot({ path: `${SHOAL_SCREENSHOTS}/${name}.png` });

async function rowsOnEdges(page) {
  const rows = await page.$$eval(".edge", (edges) => edges.map((edge) => Number(edge.dataset.rows)));
  return rows.reduce((total, count) => total + count, 0);
}

try {
  const ann = await open();
  await logIn(ann, "ann", "wrong");
  await shows(ann, "#login-error", "password authentication failed");
  assert.equal(await ann.isVisible("#console"), false);
  await picture(ann, "login");
  await logIn(ann, "ann", "ann's password");
  await shows(ann, "#health", "3 of 3 workers up");

  // Markup stays text: as a value, a column's name, a query's text, a plan and an error.
  await run(ann, `SELECT '${HOSTILE}' || max(kind) AS "<b>name</b>" FROM events WHERE kind <> '${HOSTILE}'`);
  await shows(ann, "#results th", "<b>name</b>");
  for (const place of ["#results td", "#queries code", "#query-text", "#stage-plan"]) await shows(ann, place, HOSTILE);
  await run(ann, `SELECT '${HOSTILE}'::integer`);
  await shows(ann, "#results .error", HOSTILE);
  assert.equal(await ann.locator("main img, main script, #results b").count(), 0);
  assert.equal(await ann.title(), "Shoal");

  await run(ann, "SELECT * FROM accounts");
  await shows(ann, "#results", "The first 1,000 of 20,000 rows");
  assert.equal(await ann.locator("#results tbody tr").count(), 1000);
  await picture(ann, "results");

  await run(ann, SLOW_QUERY);
  await shows(ann, "#query-state", "running");
  await ann.locator(".edge.running").first().waitFor();
  const deadline = Date.now() + 30_000;
  for (let [rises, last] = [0, 0]; rises < 3; await ann.waitForTimeout(100)) {
    assert.equal(await ann.textContent("#query-state"), "running", "it ended before its numbers had grown");
    assert.ok(Date.now() < deadline, `the edges stay at ${last} rows`);
    const rows = await rowsOnEdges(ann);
    if (rows > last) [rises, last] = [rises + 1, rows];
  }
  await shows(ann, ".edge .bloom", /Bloom −[1-9]/);
  await shows(ann, "#load", "worker-3");
  await picture(ann, "running");

  const bob = await open();
  await logIn(bob, "bob", "bob's password");
  await run(bob, "SELECT count(*) AS of_bob FROM accounts");
  await shows(bob, "#query-text", "of_bob");
  assert.equal(await bob.locator("#queries .item").count(), 1);
  await bob.goto(ann.url());
  await shows(bob, "#trouble", "there is no such query");
  assert.doesNotMatch(await bob.content(), /events|onerror/);

  await ann.click("#cancel");
  await shows(ann, "#query-state", "cancelled");
  await shows(ann, "#results .error", "57014");
  await run(ann, "SELECT pg_sleep(600)");
  // One editor that is busy holds up no other.
  await run(bob, "SELECT 'sessions of ann: ' || count(*) FROM pg_stat_activity WHERE usename = 'ann'");
  await shows(bob, "#results td", "sessions of ann: 2");
  await ann.click("#stop");
  await shows(ann, "#results .error", "57014");

  await ann.click("#cluster-tab");
  await shows(ann, "#shards tr", /events.*hash by id.*\d [kM]B/);
  assert.equal(await ann.locator("#nodes .badge.up").count(), 3);
  await picture(ann, "cluster");

  await ann.click("#logout");
  await ann.locator("#login").waitFor();
  assert.deepEqual(complaints, []);
} finally {
  await browser.close();
}
