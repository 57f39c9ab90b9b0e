import { execSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { jsonReply } from "../src/metrics/reply.ts";
import { busyFarm } from "../test/farm/busy-farm.ts";
import { DROVER, which } from "../test/farm/lab.ts";
import { figure, median, title } from "./report.ts";
import { runCount } from "./settings.ts";

/** Each line is like a compiler's, and has 100 bytes. */
export const printLines = (count) => String.raw`busybox awk 'BEGIN { for (i = 0; i < ${count}; i++)
  printf "[%7d] g++ -O2 -fPIC -Iinclude -c src/module%04d/file%08d.cc -o build/obj/%015d.o\n",
  i, rand() * 1e4, rand() * 1e8, i }'; touch $out`;

async function medianMs(action) {
  const times = [];
  for (let run = 0; run < runCount(5); run++) {
    const start = performance.now();
    await action();
    times.push(performance.now() - start);
  }
  return `${median(times).toFixed(0)} ms`;
}

async function openPage(lab) {
  const browser = await chromium.launch({ executablePath: which("chromium") });
  lab.defer(() => browser.close());
  return browser.newPage({ viewport: { width: 1280, height: 860 } });
}

export async function pageMachines(lab) {
  title("The page for a made-up farm whose slots are all busy");
  const [{ url }, page] = await Promise.all([lab.serve(), openPage(lab)]);
  for (const count of [100, 1000]) {
    const status = busyFarm(count);
    const { body } = jsonReply(status);
    await page.route("**/status.json*", (route) => route.fulfill({ body }));
    figure(`${count} machines: the scheduler's JSON`, await medianMs(() => jsonReply(status)));
    const load = () => page.goto(url).then(() => page.locator(".machine").first().waitFor());
    figure(`${count} machines: loading the page`, await medianMs(load));
    const update = () => page.evaluate("latest.time += 1000; render(); document.body.offsetHeight");
    figure(`${count} machines: one update`, await medianMs(update));
  }
}

export async function largeLog(lab) {
  title("A build's log");
  const [builder, { url }, page] = await Promise.all([
    lab.builder("a"),
    lab.serve("logs.http = true"),
    openPage(lab),
  ]);
  const directory = join(lab.places.DROVER_STATE_DIR, "logs-v1");
  for (const [name, lines] of Object.entries({ "10kB": 100, "100MB": 1_000_000 })) {
    const args = ["--no-build-output", "--option", "keep-build-log", "false"];
    await lab.build(`job "${name}" ''${printLines(lines)}''`, builder.line(), { args }).ok();
    const [{ drvPath }] = (await lab.json("builds", name)).builds;
    const open = async () => {
      await page.goto("about:blank");
      await page.goto(`${url}/#/build?drv=${drvPath}`);
      await page.locator("#log:not(:empty)").waitFor();
    };
    figure(`${name}: opening its end in the page`, await medianMs(open));
    const file = join(
      directory,
      readdirSync(directory).find((each) => each.includes(name)),
    );
    const env = { ...process.env, ...lab.places };
    const count = (command) => Number(execSync(`${command} | wc -c`, { env }));
    const print = `${DROVER} log ${name}`;
    figure(`${name}: bytes printed, and on disk`, `${count(print)}, ${statSync(file).size}`);
    figure(`${name}: drover log`, await medianMs(() => count(print)));
    figure(`${name}: zcat`, await medianMs(() => count(`zcat ${file}`)));
  }
}
