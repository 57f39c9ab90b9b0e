import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect } from "vitest";
import { busyFarm, busyGraphs } from "../farm/busy-farm.ts";
import { test } from "../farm/fixture.ts";
import { which } from "../farm/lab.ts";

const HOSTILE = `<img src=x onerror="document.title='pwned'"><script>document.title='pwned'</script>`;

const chrome = {};
beforeAll(async () => {
  chrome.browser = await chromium.launch({ executablePath: which("chromium") });
});
afterAll(() => chrome.browser.close());

/** Opens the page, and fails the test on any error or any request that leaves the scheduler. */
async function open(lab, { url }, options, status) {
  const page = await chrome.browser.newPage({ viewport: { width: 1280, height: 860 }, ...options });
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on(
    "console",
    (message) => message.text().includes("Content Security") && complaints.push(message.text()),
  );
  page.on("request", (request) => request.url().startsWith(url) || complaints.push(request.url()));
  if (status) await page.route("**/status.json*", (route) => route.fulfill({ json: status }));
  lab.defer(() => page.close());
  await page.goto(url);
  return Object.assign(page, { complaints });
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

// SCREENSHOTS=dir keeps a picture of each.
test.for([
  [1, "dark", 1280],
  [5, "light", 1280],
  [5, "dark", 420],
  [200, "dark", 1280],
])("%d machines fit the page, in %s at %d pixels", async ([count, colorScheme, width], { lab }) => {
  const page = await open(
    lab,
    await lab.serve(),
    { colorScheme, viewport: { width, height: 860 } },
    { ...busyFarm(count), graphs: count === 5 ? busyGraphs() : [] },
  );
  await page.locator(".machine").first().waitFor();
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${count}-${colorScheme}.png`) });

  expect(await page.locator(".machine").count()).toBe(count);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(width);
  const red = Number(
    /\d+/.exec(await page.evaluate("getComputedStyle(document.body).backgroundColor")),
  );
  expect(red < 128).toBe(colorScheme === "dark");
  await page.getByLabel("Filter machines").fill("builder-1.");
  expect([await page.locator(".machine").count(), page.complaints]).toEqual([1, []]);
});
