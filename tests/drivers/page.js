// Makes traffic, and looks at the page in Chromium. With SHOTS set to a folder, it leaves screenshots there.
const assert = require("node:assert");
const { execSync } = require("node:child_process");
const { Client } = require("pg");
const { chromium } = require("playwright-core");

const SCRIPT = "<script>alert(1)</script>";

async function traffic() {
  const client = new Client({ connectionString: process.env.DATABASE_URL });
  await client.connect();
  await assert.rejects(client.query("SELECT * FROM comments"), { code: "42501" });
  await client.query("SET arelay.tenant_id = 1");
  await client.query("BEGIN");
  for (let id = 0; id < 25; id++) await client.query("SELECT name FROM authors WHERE id = $1", [id]);
  await client.query("UPDATE posts SET title = 'x'; ROLLBACK");
  for (const ids of ["1", "1, 2", "1, 2, 3"]) await client.query(`SELECT title FROM posts WHERE id IN (${ids})`);
  await client.query(`SET arelay.tenant_id = 2; SELECT * FROM "${SCRIPT}"; LISTEN news`);
  return client;
}

async function shots(page, name) {
  if (!process.env.SHOTS) return;
  for (const [width, colorScheme] of [[390, "dark"], [1280, "light"]]) {
    await page.setViewportSize({ width, height: 800 });
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: `${process.env.SHOTS}/${name}-${width}.png` });
  }
}

async function check(page) {
  const row = (text) => page.locator("tbody", { hasText: text });
  const cell = (text, label) => row(text).locator(`[data-label="${label}"]`).textContent();
  await page.goto(process.env.PAGE);
  for (const [token, result] of [["wrong", "That is not the token."], ["sesame", "No statements yet"]]) {
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
    await page.getByText(result).waitFor();
    await shots(page, token);
  }

  const client = await traffic();
  await row("LISTEN").waitFor();
  assert.deepEqual([await cell("IN (...)", "Calls"), await cell("authors", "Calls"), await cell("comments", "Errors")], ["3", "25", "1"]);
  await page.getByRole("button", { name: "Calls" }).click();
  assert.match(await page.locator("tbody").first().textContent(), /authors/);
  await page.keyboard.press("/");
  await page.keyboard.type("title in (");
  assert.equal(await page.locator("tbody").count(), 1);
  await page.getByRole("button", { name: "SELECT title" }).press("Enter");
  await page.locator("ins").first().waitFor();
  assert.deepEqual(await page.locator(".steps h3").allTextContents(), ["soft_delete", "tenant"]);
  assert.deepEqual((await page.locator("ins").allTextContents()).map((line) => line.trim()), [
    "AND posts.deleted_at IS NULL",
    "AND posts.tenant_id = ?",
  ]);
  assert.match(await page.locator(":focus").textContent(), /SELECT title/);
  await page.getByRole("searchbox").fill("");
  await shots(page, "statements");
  await row(SCRIPT).getByRole("button").click();
  await row(SCRIPT).locator("ins").first().waitFor();
  assert.equal(await page.locator("script").count(), 1);

  await page.getByRole("link", { name: "Findings" }).click();
  await row("N+1").waitFor();
  assert.match(await row("N+1").textContent(), /25 calls in one transaction.*authors/);
  assert.match(await row("would refuse").textContent(), /guard.*UPDATE posts SET title = \?/);
  await shots(page, "findings");
  await page.getByRole("link", { name: "Tenants" }).click();
  await page.getByText("2 values").waitFor();
  await shots(page, "tenants");
  await page.getByRole("link", { name: "Overview" }).click();
  await page.getByText("It listens on a channel").waitFor();
  await shots(page, "overview");
  await page.setViewportSize({ width: 360, height: 700 });
  for (const view of ["Statements", "Findings", "Overview"]) {
    await Promise.all([page.waitForResponse(`**/api/${view.toLowerCase()}`), page.getByRole("link", { name: view }).click()]);
    assert(await page.evaluate("document.documentElement.scrollWidth <= 360"), `${view} is too wide`);
  }
  await client.end();
}

async function main() {
  const executablePath = execSync("command -v chromium", { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
  const [page, problems] = [await browser.newPage(), []];
  page.setDefaultTimeout(60_000);
  page.on("dialog", (dialog) => problems.push(dialog.message()));
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => message.type() !== "error" || message.text().includes("401") || problems.push(message.text()));
  page.on("request", (request) => {
    if (!request.url().startsWith(process.env.PAGE) || request.url().includes("sesame")) problems.push(request.url());
  });
  await check(page).finally(() => browser.close());
  assert.deepEqual(problems, []);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
