import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { debianTest, PAIRWISE, SCHEMES, TRANSPORTS, test } from "../farm/fixture.ts";
import { family, readProc, signal, until } from "../farm/process.ts";

const SAMPLED = "load.interval = 1";

/** All builders share this host's /proc, so this one's `cat` shows files that the test writes. */
async function builderWith(lab, name, readings) {
  const bin = join(lab.dir, `${name}.bin`);
  mkdirSync(bin);
  const cat = `case $1 in /proc/*) set -- ${bin}/\${1##*/};; esac; exec ${lab.program("cat")} "$@"`;
  writeFileSync(join(bin, "cat"), `#!/bin/sh\n${cat}\n`, { mode: 0o755 });
  const show = ({ load = 0, gibibytes = 8 }) => {
    const size = `${gibibytes * 2 ** 20} kB`;
    writeFileSync(join(bin, "loadavg"), `${load} 0 0 1/1 1\n`);
    writeFileSync(join(bin, "meminfo"), `MemTotal: ${size}\nMemAvailable: ${size}\n`);
  };
  show(readings);
  const builder = await lab.builder(name, { env: { PATH: `${bin}:${lab.client.env.PATH}` } });
  return Object.assign(builder, { show });
}

const machines = async ({ url }) => (await (await fetch(`${url}/status.json`)).json()).machines;

test.for(TRANSPORTS)(
  "over $transport, a builder is sampled on the login that its build has",
  async ({ sshConfig }, { lab }) => {
    lab.sshConfig(sshConfig);
    const builder = await lab.builder("a");
    const scheduler = await lab.serve(SAMPLED);
    lab.build(`held "x"`, builder.line());
    // The first sample may come before the builder's Nix has made its store.
    const readings = await until("a sample of the store", async () => {
      const latest = (await machines(scheduler))[0]?.readings;
      return latest?.storeBytes && latest;
    });
    for (const name of ["cpus", "memoryBytes", "freeMemoryBytes", "storeBytes", "freeStoreBytes"])
      expect(readings[name], name).toBeGreaterThan(0);
    expect(builder.logins).toBe(1);
  },
);

test("an overloaded machine is used last until it recovers, and still builds", async ({ lab }) => {
  const [a, b] = [await builderWith(lab, "a", { load: 9000 }), await builderWith(lab, "b", {})];
  const lines = [a.line({ speed: 9 }), b.line()];
  const scheduler = await lab.serve(`${SAMPLED}\nload.minFreeSpace = 0`);
  const builtOn = async (list) =>
    lab.client.read((await lab.build(`where "x"`, list).ok()).lines[0]);
  const overloads = async () => (await machines(scheduler))[0].overloads.length;

  expect(await builtOn(lines)).toBe("a");
  await until("the overload to show", overloads);
  expect(await builtOn(lines)).toBe("b");
  expect(await builtOn(lines[0])).toBe("a");
  for (const args of [["status"], ["why", "--system", (await machines(scheduler))[0].systems[0]]])
    expect((await lab.drover(args).ok()).stdout).toContain("used last: its load average is 9000");

  a.show({ load: 0 });
  await until("it to recover", async () => (await overloads()) === 0);
  expect(await builtOn(lines)).toBe("a");
});

test.for(SCHEMES)("a forced command for %s is asked for one sample", async (scheme, { lab }) => {
  const builder = await lab.builder("a", { sshd: "LogLevel VERBOSE" });
  await builder.forceCommand(scheme);
  const scheduler = await lab.serve(SAMPLED);
  await lab.build(`job "x" "sleep 4; echo > $out"`, builder.line({ scheme })).ok();
  expect((await machines(scheduler))[0]).toMatchObject({ state: "up", overloads: [] });
  expect((await machines(scheduler))[0].readings).toBeNull();
  // The others are the build's own session, and over ssh-ng the question of its limits.
  expect(builder.sshd.stderr.match(/Starting session/g).length).toBeLessThanOrEqual(3);
  expect(scheduler.stderr).not.toMatch(/"level":"(warn|error)/);
});

/** 137 is how a shell exits whose command has died of SIGKILL. */
const killedUnlessOn = (name, machine) =>
  `job "${name}" "cat /whoami >> /gate/x.started; [ $(cat /whoami) = ${machine} ] || exit 137; cat /whoami > $out"`;

for (const { label, test, scheme } of PAIRWISE) {
  test(`with ${label} over ${scheme}, a killed build moves to the largest machine, and its package stays there`, async ({
    lab,
  }) => {
    const sizes = { small: 4, medium: 8, large: 64 };
    const builders = await Promise.all(
      Object.entries(sizes).map(([name, gibibytes]) => builderWith(lab, name, { gibibytes })),
    );
    const lines = builders.map((builder) => builder.line({ scheme }));
    const first = await lab.serve(SAMPLED);
    const script = `cat /whoami >> /gate/x.started; [ $(cat /whoami) = large ] || sleep 600; cat /whoami > $out`;
    const build = lab.build(`job "llvm-1" "${script}"`, lines);
    await lab.started("x");
    const scripts = family(builders[0].sshd.pid).filter((pid) =>
      readProc(pid, "cmdline").includes("/gate/x.started"),
    );
    signal(scripts, "SIGKILL");
    expect((await build.ok()).stderr).toContain("probably for lack of memory");
    expect(lab.starts("x")).toEqual(["small", "large"]);

    // What is remembered does not depend on the Nix or the protocol.
    if (label !== "NixOS" || scheme !== "ssh") return;
    first.child.kill();
    await first.done;
    await lab.serve();
    await lab.build(killedUnlessOn("llvm-2", "large"), lines).ok();
    expect(lab.starts("x")).toEqual(["small", "large", "large"]);
  });
}

debianTest(
  "a build that is killed twice fails, and so does one with nowhere else to go",
  async ({ lab }) => {
    const lines = (await lab.builders("a", "b", "c")).map((builder) => builder.line());
    expect((await lab.build(killedUnlessOn("x", "none"), lines).done).code).toBe(100);
    expect(new Set(lab.starts("x")).size).toBe(2);
    expect((await lab.build(killedUnlessOn("y", "none"), lines[0]).done).code).toBe(100);
    expect(lab.starts("x")).toHaveLength(3);
  },
);
