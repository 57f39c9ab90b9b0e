import { existsSync, statSync } from "node:fs";
import { expect } from "vitest";
import { debianTest as test } from "../farm/fixture.ts";
import { freePort } from "../farm/process.ts";

const GROUP = `[gateway]\ngroup = "${process.getgid()}"`;

test("a reload that is refused changes nothing, whichever part refuses it", async ({ lab }) => {
  const scheduler = await lab.serve(`builders = "old"\n${GROUP}`);
  const mode = () => statSync(`${lab.places.DROVER_SOCKET}.gateway`).mode & 0o777;
  const status = async () => (await fetch(`${scheduler.url}/status.json`)).json();
  const elsewhere = `listen = "127.0.0.1:${await freePort()}"\nbuilders = "new"\n`;
  for (const [toml, reason] of [
    [`${elsewhere}gateway.group = "no-such-group"`, "gateway.group"],
    [`${elsewhere}gateway.secretKeyFile = "/missing"`, "secretKeyFile"],
    [`${elsewhere}[caches.c]\nurl = "file:///c"\nsecretKeyFile = "/absent"`, "/absent"],
    [`listen = "192.0.2.1:1"\nbuilders = "new"`, "cannot listen"],
  ]) {
    lab.write("config.toml", toml);
    scheduler.child.kill("SIGHUP");
    await scheduler.says(new RegExp(`keeping the old configuration.*${reason}`));
    const { machines } = reason === "cannot listen" ? await lab.json("status") : await status();
    expect([mode(), machines.map(({ uri }) => uri)]).toEqual([0o660, ["ssh://old"]]);
  }
  lab.configure(`builders = "new"`);
  scheduler.child.kill("SIGHUP");
  await scheduler.says(/configuration reloaded/);
  expect([mode(), (await lab.json("status")).problems]).toEqual([0o600, []]);
});

test("a configuration that is refused at the start leaves no socket", async ({ lab }) => {
  lab.configure(`gateway.group = "no-such-group"`);
  expect((await lab.drover(["serve"]).done).stderr).toContain("gateway.group");
  expect(existsSync(lab.places.DROVER_SOCKET)).toBe(false);
});

test("an unhandled rejection is logged, and the scheduler goes on and stops cleanly", async ({
  lab,
}) => {
  const script = lab.write(
    "reject.cjs",
    `process.on("SIGALRM", () => Promise.reject(new Error("forgotten")));`,
  );
  const scheduler = await lab.serve("", { NODE_OPTIONS: `--require ${script}` });
  scheduler.child.kill("SIGALRM");
  await scheduler.says(/"unhandled rejection".*forgotten/);
  expect((await lab.json("status")).problems).toEqual([]);
  scheduler.child.kill("SIGTERM");
  expect((await scheduler.ok()).stderr).toContain('"stopped"');
  expect(existsSync(lab.places.DROVER_SOCKET)).toBe(false);
});
