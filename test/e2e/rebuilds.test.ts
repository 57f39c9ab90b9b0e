import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ask } from "../../src/daemon/control.ts";
import { test } from "../farm/fixture.ts";
import { until } from "../farm/process.ts";
import { remoteStore } from "../farm/remote-store.ts";

const VARIES = `job "varies" "mkdir -p $out/lib; echo same > $out/stable; cat /whoami > $out/lib/host"`;

/** Asks as the command does, without the cost of starting it. */
async function request(lab, name, argument) {
  process.env.DROVER_SOCKET = lab.places.DROVER_SOCKET;
  try {
    return await ask(name, argument);
  } finally {
    delete process.env.DROVER_SOCKET;
  }
}

const drvIn = (host, name) => `/nix/store/${host.list(new RegExp(`-${name}\\.drv$`))[0]}`;
const statusOf = async ({ url }) => (await fetch(`${url}/status.json`)).json();

test("drover reproduce tells same from different, and no build gets the second copy", async ({
  lab,
}) => {
  const cache = `file://${lab.dir}/cache`;
  const [a, b] = await Promise.all([
    lab.builder("a"),
    lab.builder("b", { conf: `substituters = ${cache}\nrequire-sigs = false` }),
  ]);
  const [onA, onB] = [a.line({ features: "kvm" }), b.line({ scheme: "ssh-ng", jobs: 2 })];
  const config = `builders = "@${lab.write("machines", `${onA}\n${onB}`)}"`;
  let scheduler = await lab.serve(config);
  const build = async (body, line) =>
    (await lab.build(body, line, { salt: "s" }).ok()).stdout.trim().split("\n");
  const reproduce = (name) => request(lab, "reproduce", drvIn(lab.client, name));
  const slow = `job "slow" "cat /whoami >> /gate/slow.started; cat /whoami > $out; read who < $out; [ $who = a ] || sleep 600"`;
  const fixed = `jobWith { outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" ""; } "fixed" "touch $out"`;
  const [stable, varies] = await build(
    `[ (job "stable" "echo 1 > $out") (${VARIES}) (${slow}) (${fixed})
       (jobWith { requiredSystemFeatures = [ "kvm" ]; } "lonely" "touch $out")
       (job "picky" "read who < /whoami; [ $who = a ]; touch $out") ]`,
    onA,
  );
  await lab.client.run("nix", ["copy", "--to", `${cache}?compression=none`, varies]).ok();

  const same = await reproduce("stable");
  expect(same).toMatchObject({ verdict: "same", firstMachine: a.uri(), reason: null });
  expect(same.outputs[0].secondHash).toBe(same.outputs[0].firstHash);
  expect(await b.isValid(stable)).toBe(false);

  // The second machine could have substituted this one.
  const run = await lab.drover(["reproduce", drvIn(lab.client, "varies"), "--json"]).done;
  const different = JSON.parse(run.stdout);
  expect(different).toMatchObject({
    verdict: "different",
    secondMachine: b.uri({ scheme: "ssh-ng" }),
    outputs: [{ name: "out", path: varies, files: [{ path: "/lib/host", change: "contents" }] }],
    warnings: [],
  });
  expect(run.code).toBe(4);
  for (const [side, host] of Object.entries({ first: "a", second: "b" })) {
    const restore = `nix-store --restore ${side} < ${different.outputs[0].kept[side]}`;
    await lab.client.run("sh", ["-c", restore]).ok();
    expect(readFileSync(join(lab.dir, side, "lib/host"), "utf8")).toBe(`${host}\n`);
  }
  const [user] = await build(`job "user" "cat \${${VARIES}}/lib/host > $out"`, onB);
  expect(lab.client.read(user)).toBe("a");

  for (const [name, reason] of Object.entries({
    varies: /already has the outputs/,
    fixed: /fixed-output/,
    lonely: /only one machine/,
    picky: /the rebuild on .* failed/,
  }))
    expect(await reproduce(name)).toMatchObject({
      verdict: "inconclusive",
      reason: expect.stringMatching(reason),
    });
  await lab.client.run("nix-instantiate", ["-E", lab.expression(`where "unbuilt"`)]).ok();
  expect((await reproduce("unbuilt")).reason).toMatch(/its output .* is missing/);
  await expect(request(lab, "reproduce", `/nix/store/${"0".repeat(32)}-x.drv`)).rejects.toThrow(
    /neither this host's store nor/,
  );

  // A build that needs the path on that machine does not wait for the rebuild.
  const cancelled = reproduce("slow");
  await lab.started("slow", 2);
  const [urgent] = await build(`job "urgent" "cat \${${slow}} > $out"`, onB);
  expect(lab.client.read(urgent)).toBe("a");
  expect((await cancelled).reason).toMatch(/another build is using the outputs/);

  const metrics = await (await fetch(`${scheduler.url}/metrics`)).text();
  expect(metrics).toContain('drover_rebuilds_total{verdict="different"} 1');
  expect(metrics).toContain('drover_builds_total{result="built"} 8');
  expect(await request(lab, "builds", { client: "rebuilds", limit: 9 })).toEqual([]);

  // A scheduler is killed during a rebuild, which leaves its copy on the builder.
  const late = `job "late" "cat /whoami >> /gate/late.started; cat /whoami > $out; read who < $out; while [ $who = b -a ! -e /gate/all.go ]; do sleep 0.03; done"`;
  await build(late, onA);
  const lost = reproduce("late").catch((error) => error.message);
  await lab.started("late", 2);
  await scheduler.destroy();
  await lost;
  lab.release();
  await b.run("nix-build", ["--no-out-link", "-E", lab.expression(late, "s")]).ok();
  scheduler = await lab.serve(config);
  const [after] = await build(`job "after" "cat \${${late}} > $out"`, onB);
  expect(lab.client.read(after)).toBe("a");
  expect(readdirSync(join(lab.places.DROVER_STATE_DIR, "rebuilds/second-copies-1"))).toEqual([]);
  expect((await statusOf(scheduler)).rebuilds.at(-1)).toEqual(same);
});

test("a share of the gateway's builds is rebuilt", async ({ lab }) => {
  const config = "[rebuilds]\nshare = 1";
  const farm = await remoteStore(lab, { builders: ["a", "b"], config });
  const out = await farm.build(VARIES).out();
  const sample = await until("a verdict", async () => (await statusOf(farm.scheduler)).rebuilds[0]);
  expect(sample).toMatchObject({ verdict: "different", sampled: true, warnings: [] });
  const hostAt = (uri) => farm.hosts.find((host) => host.uri() === uri);
  const [first, second] = [hostAt(sample.firstMachine), hostAt(sample.secondMachine)];
  expect(readFileSync(join(farm.view.real(out), "lib/host"), "utf8")).toBe(`${first.name}\n`);
  expect(await second.isValid(out)).toBe(false);

  const { stdout } = await lab.drover(["reproduce", sample.drvPath]).done;
  expect(stdout).toContain("differs: /lib/host (contents)");
  expect((await lab.drover(["rebuilds"]).ok()).stdout.match(/varies +different/g)).toHaveLength(2);

  // The serve protocol cannot delete.
  await second.forceCommand("ssh");
  const refused = await request(lab, "reproduce", sample.drvPath);
  expect(refused.reason).toMatch(/could not be deleted there: deleting takes ssh-ng/);
});
