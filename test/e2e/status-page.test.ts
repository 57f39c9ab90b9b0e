import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect } from "vitest";
import { statusPage } from "../../src/metrics/page.ts";
import { busyFarm, busyGraphs } from "../farm/busy-farm.ts";
import { test } from "../farm/fixture.ts";
import { which } from "../farm/lab.ts";
import { heldAfter, remoteStore } from "../farm/remote-store.ts";

const HOSTILE = `<img src=x onerror="document.title='pwned'"><script>document.title='pwned'</script>`;

const chrome = {};
beforeAll(async () => {
  chrome.browser = await chromium.launch({ executablePath: which("chromium") });
});
afterAll(() => chrome.browser.close());

/** Opens the page, and fails the test on any error or any request that leaves the scheduler. */
async function open(lab, { url }, options, status, address = "") {
  const page = await chrome.browser.newPage({ viewport: { width: 1280, height: 860 }, ...options });
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on(
    "console",
    (message) => message.text().includes("Content Security") && complaints.push(message.text()),
  );
  page.on(
    "request",
    (request) =>
      request.url().replace("blob:", "").startsWith(url) || complaints.push(request.url()),
  );
  if (status) await page.route("**/status.json*", (route) => route.fulfill({ json: status }));
  lab.defer(() => page.close());
  await page.goto(`${url}/${address}`);
  return Object.assign(page, { complaints });
}

/** SCREENSHOTS=dir keeps the pictures. */
async function keepPicture(page, name) {
  const directory = process.env.SCREENSHOTS;
  if (directory) await page.screenshot({ path: join(directory, `${name}.png`) });
}

async function expectToFitPhone(page, name) {
  await keepPicture(page, name);
  await page.setViewportSize({ width: 375, height: 760 });
  await keepPicture(page, `${name}-phone`);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(375);
}

async function tabTo(page, text) {
  for (let presses = 0; presses < 40; presses++) {
    await page.keyboard.press("Tab");
    if ((await page.evaluate("document.activeElement.textContent")) === text) return;
  }
  throw new Error(`The keyboard does not reach ${text}.`);
}

test("the page follows a real build, shows hostile text as text, and says when the scheduler is gone", async ({
  lab,
}) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
  const page = await open(lab, scheduler);
  await page.getByText("No machines yet").waitFor();

  const noisy = lab.script("noisy", `cat ${lab.write("hostile", HOSTILE)} >&2`);
  const lines = [
    builder.line({ speed: 9, query: `remote-program=${noisy}&x=<b>bold</b>` }),
    builder.line({ features: "<i>feature</i>" }),
  ];
  const build = lab.build(`many 2 (i: held "x\${i}")`, lines);
  await page.locator("#machines .build").waitFor();
  await page.locator("#queue td").first().waitFor();
  expect(await page.locator("#running").innerText()).toMatch(/x\d.*building/);
  expect(await page.locator("#alerts").textContent()).toContain(HOSTILE);
  expect(await page.locator("main img, main script, #machines b, #machines small i").count()).toBe(
    0,
  );

  lab.release();
  await build.ok();
  await page.getByText("Nothing is running").waitFor();
  for (const phase of ["queue", "upload", "build"])
    expect(await page.locator(`#machines .track .${phase}`).count()).toBeGreaterThan(0);
  await scheduler.destroy();
  await page.getByText("no answer from the scheduler").waitFor();
  expect([await page.title(), page.complaints]).toEqual(["Drover", []]);
});

test("the uncompiled sources give the same page and policy", async ({ lab }) => {
  const response = await fetch((await lab.serve()).url);
  const policy = response.headers.get("content-security-policy");
  expect(await statusPage()).toEqual({ html: await response.text(), policy });
});

test("graphs have a section while there are any, with a bar each", async ({ lab }) => {
  const status = { ...busyFarm(1), graphs: busyGraphs() };
  Object.assign(status.graphs[2], { name: HOSTILE, client: HOSTILE });
  const page = await open(lab, await lab.serve(), {}, status);
  const bar = page.getByRole("progressbar", { name: "release" });
  expect(await bar.getAttribute("aria-valuenow")).toBe("120");
  expect(await bar.getAttribute("aria-valuemax")).toBe("300");
  const share = await bar.evaluate((node) => node.firstChild.offsetWidth / node.offsetWidth);
  expect(share).toBeCloseTo(0.4);
  expect(await page.locator(".graph").allTextContents()).toEqual([
    expect.stringMatching(/^releaseci.*120 of 300 done, 8 running.*about 12 min, 14 steps$/),
    expect.stringMatching(/no client connected.*2 failed.*about 45 s, 1 step$/),
    `${HOSTILE}${HOSTILE} · started 4 min ago · 2 clients connectedplanning`,
  ]);
  expect(await page.locator("main img, main script").count()).toBe(0);

  status.graphs = Array(45).fill(status.graphs[0]);
  await page.locator("#graphs").getByText("and 5 more").waitFor();
  status.graphs = [];
  const outputs = [{ files: [{ path: HOSTILE }] }];
  const drvPath = `/nix/store/${"0".repeat(32)}-hello.drv`;
  status.rebuilds = [{ verdict: "different", drvPath, outputs, finishedAt: status.time }];
  await page.locator("#graphs-section").waitFor({ state: "hidden" });
  expect(await page.locator("#rebuilds").textContent()).toContain(
    `hellodifferent0 s ago${HOSTILE}`,
  );
  expect(page.complaints).toEqual([]);
});

test.for([
  [1, "dark", 1280],
  [5, "light", 1280],
  [5, "dark", 420],
  [1000, "dark", 1280],
])("%d machines fit the page, in %s at %d pixels", async ([count, colorScheme, width], { lab }) => {
  const page = await open(
    lab,
    await lab.serve(),
    { colorScheme, viewport: { width, height: 860 } },
    { ...busyFarm(count), graphs: count === 5 ? busyGraphs() : [] },
  );
  await page.locator(".machine").first().waitFor();
  await keepPicture(page, `${count}-${colorScheme}`);

  expect(await page.locator(".machine").count()).toBe(Math.min(count, 100));
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(width);
  const red = Number(
    /\d+/.exec(await page.evaluate("getComputedStyle(document.body).backgroundColor")),
  );
  expect(red < 128).toBe(colorScheme === "dark");
  await page.getByLabel("Filter machines").fill("builder-1.");
  expect([await page.locator(".machine").count(), page.complaints]).toEqual([1, []]);
});

test("a page of machines and a filter have an address", async ({ lab }) => {
  const page = await open(
    lab,
    await lab.serve(),
    {},
    { ...busyFarm(250), builds: [], recent: [] },
    "#/?page=2",
  );
  await page.getByRole("link", { name: "Next" }).click();
  await page.getByText("201 to 250 of 250").waitFor();
  await page.getByLabel("Filter machines").pressSequentially("builder-22.");
  await page.reload();
  await page.locator(".machine").waitFor();
  expect(page.url()).toMatch(/#\/\?filter=builder-22\.$/);
});

test("the keyboard opens a build, whose log is live and stays text", async ({ lab }) => {
  const token = lab.write("token", "s3cret\n");
  const config = `logs = { http = true, tokenFile = "${token}" }`;
  const [[a, b], scheduler] = await Promise.all([lab.builders("a", "b"), lab.serve(config)]);
  lab.write("gate/hostile", `${HOSTILE}\x1b[31m\n`);
  const script = `cat /gate/hostile; cat /whoami >> /gate/x.started
    while [ ! -e /gate/all.go ]; do sleep 0.03; done; echo the end; exit 2`;
  const build = lab.build(`job "hello-2.12" ''${script}''`, [a.line({ speed: 2 }), b.line()]);
  const page = await open(lab, scheduler);
  await lab.started("x");
  await page.locator("#running a").waitFor();
  await tabTo(page, "hello-2.12");
  for (const _ of [1, 2]) await page.waitForResponse("**/status.json*");
  await page.keyboard.press("Enter");

  await page.getByLabel("Token").fill("wrong");
  await page.keyboard.press("Enter");
  await page.getByText("That is not the token").waitFor();
  expect(await page.evaluate("document.activeElement.id")).toBe("token");
  await page.getByLabel("Token").fill("s3cret");
  await page.keyboard.press("Enter");
  await page.locator("#log").getByText("onerror").waitFor();
  await a.die();
  await lab.started("x", 2);
  lab.release();
  await build.done;
  await page.locator("#log").getByText("the end").waitFor();
  await page.locator("#build .state-failed").waitFor();
  const lines = (await page.locator("#log").textContent()).split("\n");
  expect(lines).toEqual([HOSTILE, expect.stringContaining("ended here"), HOSTILE, "the end", ""]);
  expect(await page.locator(".attempts li").allTextContents()).toEqual([
    expect.stringMatching(/It went there because 2 of the 2 machines.*It had to leave/),
    expect.stringMatching(/It went there because it was the only machine/),
  ]);
  expect([await page.locator("#log *").count(), page.complaints]).toEqual([0, []]);
  await expectToFitPhone(page, "build");

  const shared = await open(lab, scheduler, {}, undefined, new URL(page.url()).hash);
  await shared.getByText("need the token").waitFor();
  expect(await shared.locator("#log").textContent()).toBe("");

  await page.getByRole("link", { name: "Plain text" }).click();
  await page.waitForURL(/^blob:/);
  expect(await page.locator("body").innerText()).toMatch(/onerror.*the end/s);
});

test("a long log is shown by excerpts that have addresses, and miss no line", async ({ lab }) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve("logs.http = true")]);
  const args = ["--no-build-output"];
  await lab.build(`job "long" "seq 300000; touch $out"`, builder.line(), { args }).ok();
  const { drvPath } = await lab.json("log", "long");
  const page = await open(lab, scheduler, {}, undefined, `#/build?drv=${drvPath}`);
  const shownAfter = async (link) => {
    if (link)
      await Promise.all([
        page.waitForResponse(/log\.json/),
        page.getByRole("link", { name: link }).click(),
      ]);
    await page.locator("#log:not(:empty)").waitFor();
    return page.locator("#log").textContent();
  };
  const end = await shownAfter();
  expect(end.length).toBeLessThan(200_000);
  const [earlier, start, later] = [
    await shownAfter("Earlier"),
    await shownAfter("Start"),
    await shownAfter("Later"),
  ];
  const whole = Array.from({ length: 300_000 }, (_, index) => `${index + 1}\n`).join("");
  expect([whole.endsWith(`\n${earlier}${end}`), whole.startsWith(start + later)]).toEqual([
    true,
    true,
  ]);
  expect([start.at(-1), later.at(-1)]).toEqual(["\n", "\n"]);
  expect(await page.locator("#log").evaluate((log) => log.scrollTop)).toBe(0);
  await page.reload();
  expect((await shownAfter()) === later).toBe(true);
});

test("a live log stays where its reader has scrolled to", async ({ lab }) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve("logs.http = true")]);
  const script = `seq 1000; cat /whoami >> /gate/x.started
    while [ ! -e /gate/all.go ]; do sleep 0.03; done; seq 1001 200000; touch $out`;
  const build = lab.build(`job "x" ''${script}''`, builder.line(), { args: ["-Q"] });
  await lab.started("x");
  const { drvPath } = await lab.json("log", "x");
  const page = await open(lab, scheduler, {}, undefined, `#/build?drv=${drvPath}`);
  const log = page.locator("#log");
  await log.getByText("1000").waitFor();
  await log.evaluate((node) => node.scrollTo(0, 500));
  lab.release();
  await build.ok();
  await page.locator("#build .state-built").waitFor();
  await page.getByText("Scroll to the end").waitFor();
  const shown = () => log.evaluate((node) => [node.scrollTop, node.textContent.slice(0, 4)]);
  expect(await shown()).toEqual([500, "1\n2\n"]);
  await log.evaluate((node) => node.scrollTo(0, node.scrollHeight));
  await log.getByText("200000").waitFor();
});

test("on a phone nothing is cut off, and the page says what it leaves out", async ({ lab }) => {
  const status = busyFarm(8);
  const [running] = status.builds;
  const queued = status.builds.at(-1);
  status.builds = [
    ...["numpy-2.3.1", "pandas-2.3.0"].map((name) => ({ ...running, name: `python3.12-${name}` })),
    ...Array.from({ length: 25 }, (_, index) => ({ ...queued, name: `queued-${index}` })),
  ];
  status.machines[0].state = "drained";
  status.pools[0].instances[0].state = "booting";
  const { drvPath } = running;
  const reason = "only one machine could build it, so there is nothing to compare it with";
  status.rebuilds = [
    { verdict: "inconclusive", drvPath, reason, outputs: [], finishedAt: status.time },
  ];
  const page = await open(
    lab,
    await lab.serve(),
    { viewport: { width: 390, height: 800 } },
    status,
  );
  await page.locator("#running a").first().waitFor();
  await keepPicture(page, "phone");
  const isCut = (nodes) =>
    nodes.filter((node) => node.scrollWidth > node.clientWidth).map((node) => node.textContent);
  expect(await page.locator("html, .clip").evaluateAll(isCut)).toEqual([]);
  expect(await page.locator("#pools").innerText()).toMatch(
    /burst has 2, wants 2.*c7i.xlarge spot\s+booting/s,
  );
  expect(await page.locator("#rebuilds").innerText()).toContain(reason);
  expect(await page.locator("#machines").innerText()).toMatch(/down/);
  expect(await page.locator("body").innerText()).not.toContain("benched");

  const colour = await page.locator(".drained").evaluate((node) => getComputedStyle(node).color);
  const [red, green, blue] = colour.match(/\d+/g).map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4);
  expect(1.05 / (0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05)).toBeGreaterThan(4.5);

  await page.getByRole("link", { name: "and 15 more" }).click();
  await page.getByRole("link", { name: "queued-24" }).waitFor();
  await page.locator("#queue").selectText();
  await page.getByText("paused while text is selected").waitFor();
  await page.evaluate("getSelection().removeAllRanges()");
  await page.locator("#link").getByText("live").waitFor();
  expect(page.complaints).toEqual([]);
});

test("the history can be searched and paged, and says why it shows no log", async ({ lab }) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
  const body = `many 52 (i: job "lib-\${i}" "touch $out") ++ [ (job "App-1.0" "exit 1") ]`;
  await lab.build(body, builder.line({ jobs: 4 }), { args: ["--keep-going"] }).done;
  const page = await open(lab, scheduler);
  await page.getByRole("link", { name: "History" }).click();
  const rows = (count) =>
    expect.poll(() => page.locator("#history a").count(), { timeout: 20_000 }).toBe(count);
  await rows(50);
  await expectToFitPhone(page, "history");
  await page.locator("#history a").last().scrollIntoViewIfNeeded();
  const place = await page.evaluate("scrollY");
  await page.locator("#history a").last().click();
  await page.locator("#build h2").waitFor();
  await page.goBack();
  await expect.poll(() => page.evaluate("scrollY"), { timeout: 20_000 }).toBe(place);
  expect(place).toBeGreaterThan(0);
  await page.getByRole("link", { name: "Older" }).click();
  await page.getByRole("link", { name: "Latest" }).waitFor();
  await page.getByLabel("Name", { exact: true }).fill("lib-5");
  await page.keyboard.press("Enter");
  await rows(3);
  const [{ drvPath }] = (await lab.json("builds", "app-1")).builds;
  await page.getByLabel("Name", { exact: true }).fill(drvPath.replace(/.*\//, ""));
  await page.keyboard.press("Enter");
  await rows(1);
  await page.goto(`${scheduler.url}/#/history?client=loc`);
  await rows(50);
  await page.goto(`${scheduler.url}/#/history?result=failed`);
  await rows(1);
  // The list goes on, and a build that no machine fits is in it.
  await lab.build(`jobWith { system = "mips-linux"; } "odd" "true"`, builder.line()).done;
  await rows(2);
  await page.getByRole("link", { name: "App-1.0" }).click();
  await page.getByText("set http = true").waitFor();
  expect(await page.locator("#build").textContent()).toContain("exit code 1");
  await page.goBack();
  await rows(2);
  expect([await page.getByLabel("Result").inputValue(), page.complaints]).toEqual(["failed", []]);
});

test("a graph shows its longest path, and then its outcome at the same address", async ({
  lab,
}) => {
  const farm = await remoteStore(lab);
  const build = farm.build(
    heldAfter("top", heldAfter("short"), heldAfter("gcc", heldAfter("binutils"))),
  );
  await lab.started("binutils");
  const page = await open(lab, farm.scheduler);
  await page.locator("#graphs").getByRole("link", { name: "top" }).click();
  await page.locator("#graph-view .state-build").waitFor();
  expect(await page.locator("#graph-view td a").allTextContents()).toEqual([
    "binutils",
    "gcc",
    "top",
  ]);
  await expectToFitPhone(page, "graph");
  await page.getByRole("link", { name: "gcc" }).click();
  await page.getByText("other steps of its graph").waitFor();
  await page.goBack();
  for (const name of ["binutils", "short"]) lab.release(name);
  await lab.started("gcc");
  await lab.drover(["cancel", "gcc", "--reason", "too slow"]).ok();
  await build.done;
  await page.locator("#graph-view h2 .state-cancelled").waitFor();
  const outcome = /Failed steps.*gcc.*too slow.*Finished builds.*binutils\s+built/s;
  await expect.poll(() => page.locator("#graph-view").innerText()).toMatch(outcome);
  await expectToFitPhone(page, "ended-graph");
  const address = page.url();
  await page.getByRole("link", { name: "History" }).click();
  await page.locator("#history").getByRole("link", { name: "top" }).click();
  await page.reload();
  await page.getByText("Failed steps").waitFor();
  expect(page.url()).toBe(address);
  expect(page.complaints).toEqual([]);
});
