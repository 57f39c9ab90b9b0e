import { statSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { dial } from "../../src/relay/index.ts";
import { Region } from "../ec2/region.ts";
import { untrustingBuilder } from "../farm/daemon.ts";
import { PAIRWISE, SCHEMES, test } from "../farm/fixture.ts";
import { startGateway } from "../farm/gateway.ts";
import { DROVER } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

/** Builds from a host that has nothing of Drover's. */
const stock = (lab, from, body, line, options) =>
  lab.build(body, line, { hook: null, from, ...options });

const gatewayStore = (lab) =>
  Object.assign(lab.host("view"), { store: join(lab.places.DROVER_STATE_DIR, "gateway") });

async function farm(lab, { builders = ["a"], jobs = 1, config = "" } = {}) {
  const [hosts, gateway] = await Promise.all([
    lab.builders(...builders),
    startGateway(lab, "ci", "ann"),
  ]);
  const lines = hosts.map((host) => host.line({ jobs, features: "ca-derivations" }));
  const scheduler = await lab.serve(
    `builders = "@${lab.write("machines", lines.join("\n"))}"\n${config}`,
  );
  return { hosts, scheduler, laptop: lab.host("laptop"), ...gateway };
}

// The tests of the remote store have Debian's Nix and 2.26 as clients over ssh-ng.
describe.each(PAIRWISE.filter(({ label, scheme }) => label === "NixOS" || scheme === "ssh"))(
  "$label over $scheme",
  ({ test, scheme }) => {
    test("builds through the gateway, with logs, failover and failures, and leaves the host's store alone", async ({
      lab,
    }) => {
      const { hosts, laptop, ci, scheduler } = await farm(lab, { builders: ["a", "b"] });
      const floating = `jobWith { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; } "float" "echo f > $out"`;
      const build = stock(
        lab,
        laptop,
        `job "top" "cat \${held "x"} \${${floating}} > $out"`,
        ci(scheme),
      );
      const victim = await lab.started("x");
      await hosts.find(({ name }) => name === victim).die();
      lab.release();
      await build.ok();
      expect(laptop.read(build.lines[0])).toBe(`${victim === "a" ? "b" : "a"}\nf`);
      expect(build.stderr).toContain("could not build");
      const logged = await stock(
        lab,
        laptop,
        `job "logged" "echo a log line; sleep 0.2; echo > $out"`,
        ci(scheme),
      ).ok();
      expect((await laptop.run("nix", ["log", logged.lines[0]]).ok()).stdout).toContain(
        "a log line\n",
      );
      await laptop.verify();

      const failed = await stock(lab, laptop, `job "bad" "echo the reason; exit 3"`, ci(scheme))
        .done;
      expect(failed.stderr).toMatch(/on 'ssh:.* failed: .*exit code 3/s);
      expect(failed.stderr).toContain(scheme === "ssh-ng" ? "> the reason" : "the reason");
      expect(
        (await stock(lab, laptop, `whereWith { system = "mips-linux"; } "x"`, ci(scheme)).done)
          .stderr,
      ).toContain("not mips-linux");
      expect(lab.client.list(/-(top|busybox)$/)).toEqual([]);
      expect((await lab.json("builds", "--client", "ci", "--result", "built")).builds).toHaveLength(
        4,
      );
      expect(await (await fetch(`${scheduler.url}/metrics`)).text()).toContain(
        'drover_client_builds_total{client="ci"} 6',
      );
    });
  },
);

test.for(SCHEMES)("a client on the same host needs no ssh for %s", async (scheme, { lab }) => {
  const { laptop } = await farm(lab);
  const line = `${scheme}://localhost?remote-program=${encodeURIComponent(`${process.execPath} ${DROVER} gateway --client near`)} ${SYSTEM}`;
  expect(laptop.read((await stock(lab, laptop, `where "x"`, line).ok()).lines[0])).toBe("a");
});

test("two clients share one build, which outlives the first to leave and is cancelled with the last", async ({
  lab,
}) => {
  const { hosts, laptop, ci, ann } = await farm(lab, { jobs: 2 });
  const body = `job "x" "echo begun; cat /whoami >> /gate/x.started; while [ ! -e /gate/x.go ]; do sleep 0.03; done; echo > $out"`;
  const first = stock(lab, laptop, body, ci(), { salt: "x" });
  await lab.started("x");
  const second = stock(lab, lab.host("other"), body, ann("ssh"), { salt: "x" });
  await second.says(/begun/);
  first.child.kill("SIGINT");
  await first.done;
  lab.release("x");
  await second.ok();
  expect(lab.starts("x")).toEqual(["a"]);

  const alone = stock(lab, laptop, `held "y"`, ci());
  await lab.started("y");
  alone.child.kill("SIGKILL");
  await until(
    "the build to stop",
    () => !hosts[0].commands.some((command) => command.includes("y.started")),
  );
});

test("slots follow the clients' shares", async ({ lab }) => {
  const { laptop, ci, ann } = await farm(lab, { jobs: 4, config: "[gateway.shares]\nci = 300" });
  const blocker = lab.build(`many 4 (i: held "blocker\${i}")`, `@${lab.dir}/machines`);
  await until("a full farm", () => lab.allStarted.length === 4);
  stock(lab, laptop, `many 4 (i: held "ci\${i}")`, ci());
  stock(lab, lab.host("other"), `many 3 (i: held "ann\${i}")`, ann());
  await until("all to be queued", async () => (await lab.json("status")).queue[0]?.queued === 7);
  await blocker.destroy();
  await until("four more starts", () => lab.allStarted.length === 8);
  const { clients } = await lab.json("status");
  expect(
    Object.fromEntries(clients.map(({ name, shares, running }) => [name, [shares, running]])),
  ).toEqual({
    ci: [300, 3],
    ann: [100, 1],
  });
});

test("a client's time limit holds, and so does the operator's", async ({ lab }) => {
  const { laptop, ci } = await farm(lab, { config: "[gateway]\nbuildTimeout = 2" });
  expect(
    (await stock(lab, laptop, `held "x"`, ci("ssh"), { args: ["--timeout", "1"] }).done).stderr,
  ).toContain("after 1 seconds");
  expect((await stock(lab, laptop, `held "y"`, ci()).done).stderr).toContain("after 2 seconds");
});

test("a client gets builds and nothing else", async ({ lab }) => {
  const { laptop } = await farm(lab, { config: `[gateway]\ngroup = "${userInfo().gid}"` });
  const ssh = (...command) =>
    laptop.run("ssh", ["-i", join(lab.dir, "ci.key"), "gateway", ...command]).done;
  for (const command of [[], ["id"]])
    expect((await ssh(...command)).stderr).toContain("runs no programs");
  await ssh(`echo a >${lab.gate}/hacked.started; nix-daemon --stdio --store ${lab.client.store}`);
  expect(lab.allStarted).toEqual([]);

  const store = (scheme) => ["--store", `${scheme}://gateway?ssh-key=${join(lab.dir, "ci.key")}`];
  expect((await laptop.run("nix", ["store", "gc", ...store("ssh-ng")]).done).stderr).toContain(
    "clients cannot collect or delete paths",
  );

  const socket = `${lab.places.DROVER_SOCKET}.gateway`;
  for (const service of ["hook", "control"])
    await expect(dial(socket, { service, name: "status", onFrame() {} })).rejects.toThrow();
  expect([socket, lab.places.DROVER_SOCKET].map((path) => statSync(path).mode & 0o777)).toEqual([
    0o660, 0o600,
  ]);
});

test("the host's own store and the gateway itself are refused as builders", async ({ lab }) => {
  const [builder, { ci, sshd }] = await Promise.all([lab.builder("a"), startGateway(lab, "ci")]);
  const itself = sshd
    .line({ scheme: "ssh-ng", speed: 8 })
    .replace(lab.key, join(lab.dir, "ci.key"));
  await lab.serve(`builders = "localhost - - 1 9; ${itself}; ${builder.line()}"`);
  const { stderr } = await stock(lab, lab.host("laptop"), `where "x"`, ci()).ok();
  expect(stderr).toMatch(/this host's own store[\s\S]*gateway of the very scheduler/);
  expect(lab.client.list(/busybox/)).toEqual([]);
});

test("the store is collected under its limit, but not from under a build, and refuses what cannot fit", async ({
  lab,
}) => {
  const { laptop, ci } = await farm(lab, { jobs: 2, config: '[gateway]\nmaxSize = "12MiB"' });
  const store = gatewayStore(lab);
  const running = stock(lab, laptop, `heldWith { input = blob "needed" 3; } "x"`, ci());
  await lab.started("x");
  for (const name of ["one", "two", "three"])
    await stock(lab, laptop, `blob "${name}-junk" 4`, ci()).ok();
  await until("a collection", () => store.list(/-junk$/).length <= 1);
  expect(store.list(/-needed$/)).toHaveLength(1);
  lab.release();
  await running.ok();

  await lab.build(`blob "huge" 20`, [], { from: laptop, maxJobs: 1, salt: "x", hook: null }).ok();
  const { stderr } = await stock(lab, laptop, `heldWith { input = blob "huge" 20; } "y"`, ci(), {
    salt: "x",
  }).done;
  expect(stderr).toContain("larger than the gateway's store of 12.0 MiB");
});

test("a scheduler that takes over does not collect what the stopping one's clients need", async ({
  lab,
}) => {
  const { laptop, ci, scheduler } = await farm(lab, {
    jobs: 2,
    // A build that is not detached keeps the stopping scheduler alive.
    config: 'detachBuilds = false\n[gateway]\nmaxSize = "8MiB"',
  });
  const store = gatewayStore(lab);
  const running = stock(lab, laptop, `heldWith { input = blob "needed" 4; } "x"`, ci());
  await lab.started("x");
  scheduler.child.kill("SIGTERM");
  await scheduler.says(/draining/);
  await lab.serve();
  for (const name of ["one", "two"]) await stock(lab, laptop, `blob "${name}-junk" 4`, ci()).ok();
  expect(store.list(/-(junk|needed)$/)).toHaveLength(3);
  lab.release();
  await running.ok();
  await until("a collection", () => store.list(/-(junk|needed)$/).length <= 1);
});

test("a client that falls silent in mid-upload does not hold up another with the same input", async ({
  lab,
}) => {
  const { laptop, ci, sshd } = await farm(lab, { config: "stallTimeout = 2" });
  const link = await lab.link(sshd);
  lab.sshConfig(
    `Host gateway\nHostName 127.0.0.1\nPort ${sshd.port}\nHost sleepy\nHostName 127.0.0.1\nPort ${link.port}\nHostKeyAlias [127.0.0.1]:${sshd.port}`,
  );
  const asleep = new Promise((resolve) =>
    link.after("sent", 8_000_000, () => new Promise(resolve)),
  );
  const big = `job "big" "head -c 20000000 /dev/zero > $out"`;
  await stock(lab, laptop, big, [], { maxJobs: 1, salt: "x" }).ok();
  stock(lab, laptop, `whereWith { input = ${big}; } "first"`, ci().replace("@gateway", "@sleepy"), {
    salt: "x",
  });
  await asleep;
  const { lines } = await stock(lab, laptop, `whereWith { input = ${big}; } "second"`, ci(), {
    salt: "x",
  }).ok();
  expect(laptop.read(lines[0])).toBe("a");
});

test("a builder that does not trust us is passed over, and the gateway's host needs no experimental feature", async ({
  lab,
}) => {
  const [untrusting, trusting, { ci }] = await Promise.all([
    untrustingBuilder(lab),
    lab.builder("b"),
    startGateway(lab, "ci"),
  ]);
  const features = "ca-derivations";
  const builders = `${untrusting.line({ scheme: "ssh-ng", speed: 9, features })}; ${trusting.line({ features })}`;
  await lab.serve(`builders = "${builders}"`, { NIX_CONFIG: "experimental-features =" });
  const laptop = lab.host("laptop");
  const body = `whereWith { input = where "x"; __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; } "y"`;
  const { lines, stderr } = await stock(lab, laptop, body, ci()).ok();
  expect([laptop.read(lines[0]), stderr]).toEqual(["b", expect.stringContaining("trusted-users")]);
});

test("a gateway build grows a pool", async ({ lab }) => {
  const [region, { ci }] = await Promise.all([Region.start(lab), startGateway(lab, "ci")]);
  await lab.serve(region.config());
  const laptop = lab.host("laptop");
  expect(laptop.read((await stock(lab, laptop, `where "x"`, ci()).ok()).lines[0])).toBe(
    "i-00000001",
  );
});

test.for(SCHEMES)(
  "over %s, builders-use-substitutes spares the client its upload",
  async (scheme, { lab }) => {
    const cache = `file://${lab.dir}/cache?compression=none`;
    const [builder, { ci, sshd }] = await Promise.all([lab.builder("a"), startGateway(lab, "ci")]);
    await lab.serve(`builders = "${builder.line()}"`, {
      NIX_CONFIG: `substituters = ${cache}\nrequire-sigs = false`,
    });
    const link = await lab.link(sshd);
    lab.alias([{ ...sshd, port: link.port }]);
    const laptop = lab.host("laptop");
    const input = await stock(lab, laptop, `blob "big" 5`, [], { maxJobs: 1, salt: "x" }).ok();
    await laptop.run("nix", ["copy", "--to", cache, ...input.lines]).ok();
    const args = ["--option", "builders-use-substitutes", "true"];
    await stock(lab, laptop, `whereWith { input = blob "big" 5; } "x"`, ci(scheme), {
      args,
      salt: "x",
    }).ok();
    expect(link.sent).toBeLessThan(4_000_000);
  },
);

test("the host's own store is refused even where its temporary roots cannot be read", async ({
  lab,
}) => {
  const [builder, { ci }] = await Promise.all([lab.builder("a"), startGateway(lab, "ci")]);
  // To the scheduler, this store's state directory is not a directory, which even root cannot list.
  const store = `${lab.client.store}?state=${lab.write("no-directory", "")}`;
  await lab.serve(`builders = "${lab.client.store} - - 1 9; ${builder.line()}"`, {
    NIX_CONFIG: `store = ${store}`,
  });
  const laptop = lab.host("laptop");
  const { lines, stderr } = await stock(lab, laptop, `where "x"`, ci()).ok();
  expect([laptop.read(lines[0]), stderr]).toEqual([
    "a",
    expect.stringContaining("this host's own store"),
  ]);
});
