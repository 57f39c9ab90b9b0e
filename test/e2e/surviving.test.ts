// Builds that outlive their link, and their scheduler.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { debianTest, PAIRWISE, test } from "../farm/fixture.ts";
import { joinCluster, Postgres } from "../farm/postgres.ts";
import { family, signal, until } from "../farm/process.ts";
import { heldAfter, remoteStore, signingKey } from "../farm/remote-store.ts";
import { linesOf, nothingIsLeft, replace, upTo } from "../farm/restarts.ts";

async function linked(lab, scheme = "ssh") {
  const builder = await lab.builder("a");
  const link = await lab.link(builder);
  return { builder, link, line: builder.line({ scheme, port: link.port }) };
}

/** The build has run once, and the client and the stored log have each line once. */
async function expectWhole(lab, name, { stderr }, count) {
  const stored = (await lab.drover(["log", name]).ok()).stdout;
  expect([lab.starts(name).length, linesOf(name, stderr), linesOf(name, stored)]).toEqual([
    1,
    upTo(count),
    upTo(count),
  ]);
}

describe.each(PAIRWISE.slice(0, 4))(
  "$label, $scheme, $transport",
  ({ test, scheme, sshConfig }) => {
    test("a hook's build outlives a reset link, and then a killed scheduler", async ({ lab }) => {
      lab.sshConfig(sshConfig);
      const { builder, link, line } = await linked(lab, scheme);
      const scheduler = await lab.serve();
      const build = lab.build(`talking "x"`, line);
      await build.says(/x line 2/);
      const restore = link.reset();
      await build.says(/Waiting up to \d+ s/);
      restore();
      await build.says(new RegExp(`x line ${linesOf("x", build.stderr).length + 5}`));
      const successor = await replace(lab, scheduler, "SIGKILL");
      await build.says(new RegExp(`x line ${linesOf("x", build.stderr).length + 5}`));
      expect((await lab.json("status")).builds).toMatchObject([{ name: "x", phase: "build" }]);
      lab.release();
      await expectWhole(lab, "x", build, lab.client.read((await build.ok()).lines[0]));
      expect(build.stderr.match(/the link to/g)).toHaveLength(1);
      expect((await lab.json("builds")).builds).toMatchObject([{ result: "built", attempts: 1 }]);
      successor.child.kill("SIGTERM");
      await nothingIsLeft(lab, [builder]);
    });
  },
);

debianTest("a download goes on after a reset, and keeps its provenance", async ({ lab }) => {
  const { link, line } = await linked(lab);
  await lab.serve(`[provenance]\nsecretKeyFile = "${(await signingKey(lab, "farm")).file}"`);
  link.after("received", 3_000_000, () => void setTimeout(link.reset(), 500));
  const [path] = (await lab.build(`blob "big" 8`, line).ok()).lines;
  expect((await lab.json("builds")).builds).toMatchObject([{ result: "built", attempts: 1 }]);
  expect((await lab.drover(["provenance", path]).ok()).stdout).toContain("payload");
});

debianTest(
  "a young build leaves a builder that is out of reach, and its session is stopped later",
  async ({ lab }) => {
    const [{ builder, link }, other] = await Promise.all([linked(lab), lab.builder("b")]);
    const build = lab.build(`held "x"`, [
      builder.line({ port: link.port, speed: 9 }),
      other.line(),
    ]);
    await lab.started("x");
    const restore = link.reset();
    expect(await lab.started("x", 2)).toBe("b");
    expect(builder.detached).not.toEqual([]);
    restore();
    await until("the first session to end", () => builder.detached.length === 0);
    lab.release();
    await build.ok();
  },
);

debianTest("a cancel while the link is down takes effect when it is back", async ({ lab }) => {
  const { builder, link, line } = await linked(lab, "ssh-ng");
  const build = lab.build(`held "x"`, line);
  await lab.started("x");
  const restore = link.reset();
  await build.says(/Waiting up to/);
  await lab.drover(["cancel", "x"]).ok();
  expect((await build.done).stderr).toContain("was cancelled by");
  restore();
  await nothingIsLeft(lab, [builder]);
});

test.for(["SIGKILL", "SIGUSR2"])(
  "a graph and a --builders request outlive %s",
  async (signal, { lab }) => {
    const farm = await remoteStore(lab, { jobs: 3 });
    const graph = farm.build(heldAfter("last", `(talking "step")`), { args: ["-L"] });
    const requests = ["ssh", "ssh-ng"].map((scheme, index) => {
      const from = lab.host(`client${index}`);
      return {
        from,
        run: lab.build(`talking "r${index}"`, farm.ann(scheme), { hook: null, from }),
      };
    });
    await Promise.all([graph.says(/step line 3/), lab.started("r0"), lab.started("r1")]);
    const [{ id }] = await farm.graphs();
    const successor = await replace(lab, farm.scheduler, signal);
    const names = (await lab.json("status")).builds.map(({ name }) => name);
    expect(names.sort()).toEqual(["r0", "r1", "step"]);
    await graph.says(/taken this request over/);
    await expect.poll(async () => (await lab.json("status")).graphs).toMatchObject([{ id }]);
    lab.release();
    await graph.ok();
    await expectWhole(lab, "step", graph, linesOf("step", graph.stderr).at(-1));
    for (const [index, { from, run }] of requests.entries()) {
      const count = from.read((await run.ok()).lines[0]);
      const stored = (await lab.drover(["log", `r${index}`]).ok()).stdout;
      expect([lab.starts(`r${index}`), linesOf(`r${index}`, stored)]).toEqual([["a"], upTo(count)]);
      // Nix's own hook may drop the last lines.
      expect(linesOf(`r${index}`, run.stderr)).toEqual(
        upTo(linesOf(`r${index}`, run.stderr).length),
      );
    }
    successor.child.kill("SIGTERM");
    await nothingIsLeft(lab, farm.hosts);
  },
);

debianTest("a download from the gateway goes on after a kill", async ({ lab }) => {
  const farm = await remoteStore(lab);
  const path = await farm.build(`blob "big" 40`).out();
  const link = await lab.link(farm.sshd);
  lab.alias([{ name: "gateway", port: link.port, publicKey: farm.sshd.publicKey }]);
  link.after("received", 5_000_000, () => replace(lab, farm.scheduler, "SIGKILL"));
  await farm.laptop
    .run("nix", ["copy", "--no-check-sigs", "--from", farm.storeOf("ci"), path])
    .ok();
  expect(await farm.laptop.isValid(path)).toBe(true);
});

debianTest.for(["SIGUSR2", "SIGTERM"])(
  "an idle connection does not hold up %s, and serves again afterwards",
  async (signal, { lab }) => {
    const farm = await remoteStore(lab);
    const stdio = ["pipe", "pipe", "pipe"];
    const repl = farm.laptop.run("nix", ["repl", "--store", farm.storeOf("ci")], {}, { stdio });
    const add = async (name) => {
      repl.child.stdin.write(`builtins.toFile "${name}" "text"\n`);
      return until(
        () => repl.stderr,
        () => farm.view.list(new RegExp(`-${name}$`))[0],
      );
    };
    await add("before");
    await replace(lab, farm.scheduler, signal);
    expect(await add("after")).toMatch(/-after$/);
  },
);

debianTest(
  "a restart waits for a build on a machine without a shell, and starts no other there",
  async ({ lab }) => {
    const builder = await lab.builder("a");
    await builder.forceCommand("ssh");
    const line = builder.line({ jobs: 2 });
    const scheduler = await lab.serve();
    const first = lab.build(`held "first"`, line);
    await lab.started("first");
    scheduler.child.kill("SIGUSR2");
    await scheduler.says(/"restarting".*"waitingFor":1/);
    const second = lab.build(`held "second"`, line);
    await second.says(/waiting for the scheduler to restart/);
    lab.release();
    await Promise.all([first.ok(), scheduler.ok(), second.ok()]);
    expect([lab.starts("first"), lab.starts("second")]).toEqual([["a"], ["a"]]);
    const { machines } = await lab.json("check", "--builders", line);
    expect(machines).toMatchObject([{ survives: "neither" }]);
  },
);

debianTest(
  "a build whose client has gone keeps its slot in the successor, and can be read and cancelled",
  async ({ lab }) => {
    const farm = await remoteStore(lab);
    const build = farm.build(`talking "x"`);
    await lab.started("x");
    await build.destroy();
    await replace(lab, farm.scheduler, "SIGKILL");
    const { machines, builds } = await lab.json("status");
    expect([machines, builds]).toMatchObject([[{ load: 1 }], [{ name: "x", client: "ci" }]]);
    await until("its log", async () =>
      (await lab.drover(["log", "x"]).done).stdout.includes("x line 1\n"),
    );
    await lab.drover(["cancel", "x"]).ok();
    await nothingIsLeft(lab, farm.hosts);
  },
);

debianTest(
  "a damaged record costs a rebuild, and detachBuilds = false leaves no trace on a builder",
  async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    const machines = lab.write("machines", a.line());
    const scheduler = await lab.serve();
    const build = lab.build(`held "x"`, `@${machines}`);
    await lab.started("x");
    const records = join(lab.places.DROVER_STATE_DIR, "running-v1");
    writeFileSync(join(records, readdirSync(records)[0]), '{"version":1,');
    lab.write("machines", b.line());
    lab.configure("detachBuilds = false");
    await replace(lab, scheduler, "SIGKILL");
    expect(await lab.started("x", 2)).toBe("b");
    expect([readdirSync(records), b.commands.filter((command) => /^tee /.test(command))]).toEqual([
      [],
      [],
    ]);
    lab.release();
    await build.ok();
  },
);

debianTest(
  "a hook rejoins its build on a gateway, and can still cancel one there",
  async ({ lab }) => {
    const farm = await remoteStore(lab);
    const link = await lab.link(farm.sshd);
    lab.alias([{ name: "gateway", port: link.port, publicKey: farm.sshd.publicKey }]);
    const env = {
      DROVER_SOCKET: join(lab.dir, "own.sock"),
      DROVER_STATE_DIR: join(lab.dir, "own"),
    };
    await lab.serve(undefined, { ...env, DROVER_CONFIG: lab.write("own.toml", 'listen = ""') });
    const build = lab.build(`talking "x"`, farm.ci(), { env });
    await build.says(/x line 2/);
    const restore = link.reset();
    await build.says(/Waiting up to/);
    await sleep(300);
    restore();
    await build.says(new RegExp(`x line ${linesOf("x", build.stderr).length + 5}`));
    lab.release("x");
    await expectWhole(lab, "x", build, lab.client.read((await build.ok()).lines[0]));

    const cancelled = lab.build(`held "y"`, farm.ci(), { env });
    await lab.started("y");
    cancelled.child.kill("SIGINT");
    await until("the farm to stop it", async () => (await lab.json("status")).builds.length === 0);
  },
);

debianTest(
  "a recovered build keeps its instance, and its slot among several schedulers",
  async ({ lab }) => {
    const [region, postgres] = await Promise.all([Region.start(lab), Postgres.start(lab)]);
    const pool = region.config({ maxMachines: 1, maxJobs: 1, gracePeriod: "100ms" });
    const config = `database = "${postgres.url}"\n${pool}`;
    const scheduler = await lab.serve(config);
    const build = lab.build(`held "x"`, []);
    await lab.started("x");
    // A stopped client cannot ask for its build again, so only the record speaks for it.
    const client = family(build.pid);
    signal(client, "SIGSTOP");
    await replace(lab, scheduler, "SIGKILL");
    const peer = await joinCluster(lab, "peer", config);
    const waiting = peer.build(`where "y"`, []);
    await waiting.says(/waiting for/);
    const listings = () => region.api.calls("DescribeInstances").length;
    const before = listings();
    await until("more listings", () => listings() >= before + 3);
    expect((await peer.json("status")).machines).toMatchObject([{ load: 1 }]);
    expect([waiting.code, region.api.calls("TerminateInstances")]).toEqual([undefined, []]);
    signal(client, "SIGCONT");
    lab.release();
    await Promise.all([build.ok(), waiting.ok()]);
    expect(lab.starts("x")).toHaveLength(1);
  },
);
