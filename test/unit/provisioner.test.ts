import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { describe, expect, onTestFinished, test } from "vitest";
import { parseHydraStatus } from "../../src/provisioner/hydra/status.ts";
import { composeUserData, hydraWorkload } from "../../src/provisioner/index.ts";
import { size } from "../../src/provisioner/sizing.ts";
import { poolWith } from "../ec2/simulation.ts";

const waiting = (count, features = [], poolsOnly = false) => ({
  needs: { system: "s", features },
  count,
  poolsOnly,
  avoid: [],
});
const wanted = (loads, demand, now = 0) =>
  size(
    loads.map((load) => ({ running: 0, ...load })),
    demand,
    now,
  ).map((result) => result.wanted);

describe("sizing", () => {
  test.each([
    [0, 1],
    [7, 1],
    [8, 2],
    [500, 5],
  ])("follows hydra-provisioner's formula: %d runnables want %d", (count, machines) => {
    const pool = poolWith(
      "minMachines = 1\nmaxMachines = 5\nignoredRunnables = 3\nrunnablesPerMachine = 4",
    );
    expect(wanted([{ pool }], [waiting(count)])).toEqual([machines]);
  });

  test("counts running work", () => {
    expect(
      wanted([{ pool: poolWith("maxMachines = 9\nmaxJobs = 2"), running: 4 }], [waiting(1)]),
    ).toEqual([3]);
  });

  test("does not ignore a build that nothing else can take", () => {
    const loads = [{ pool: poolWith("ignoredRunnables = 10") }];
    expect([wanted(loads, [waiting(1)]), wanted(loads, [waiting(1, [], true)])]).toEqual([
      [0],
      [1],
    ]);
  });

  test("counts each build once, keeps scarce pools for those who need them, and spills past a full or stuck pool", () => {
    const [kvm, plain] = [
      poolWith('maxMachines = 2\nsupportedFeatures = ["kvm"]'),
      poolWith("maxMachines = 9"),
    ];
    expect(wanted([{ pool: kvm }, { pool: plain }], [waiting(1)])).toEqual([1, 0]);
    expect(wanted([{ pool: kvm }, { pool: plain }], [waiting(3), waiting(2, ["kvm"])])).toEqual([
      2, 3,
    ]);
    expect(wanted([{ pool: kvm, ceiling: 0 }, { pool: plain }], [waiting(2)])).toEqual([0, 2]);
  });

  test("a window raises the minimum during its minutes, in its time zone", () => {
    const pool = poolWith(
      'maxMachines = 5\nwindows = [{ cron = "* 8-17 * * 1-5", timezone = "Europe/Berlin", minMachines = 3 }]',
    );
    const times = [
      "2026-12-21T06:59:59Z",
      "2026-12-21T07:00:30Z",
      "2026-12-21T17:00:00Z",
      "2026-12-20T12:00:00Z",
    ];
    expect(times.flatMap((time) => wanted([{ pool }], [], Date.parse(time)))).toEqual([0, 3, 0, 0]);
  });
});

test.each([
  ["maxMachine = 2", 'unknown key "pools.p.maxMachine". Did you mean "maxMachines"?'],
  ["minMachines = 2", "pools.p.minMachines: it is above maxMachines"],
  [
    'windows = [{ cron = "often", minMachines = 1 }]',
    "pools.p.windows.0.cron: expected a cron expression",
  ],
])("a pool with %s is refused", (keys, message) => {
  expect(() => poolWith(keys)).toThrow(message);
});

// These only parse. User data holds a power-off, and is never run.
describe("user data", () => {
  const compose = (own, extra) =>
    composeUserData({ own, deadManTimeout: 900_000, bootTimeout: 1000, sshUser: "root", ...extra });
  const hostKey = { private: "-----BEGIN\nsecret\n-----END\n", public: "ssh-ed25519 AAAA" };

  test("an operator's script follows the timer word for word, and the key is the first line with a bar", () => {
    const own = "#!/usr/bin/env python3\nprint('EOF' | `it's`)\nEOF";
    const text = compose(own, { hostKey });
    execFileSync("bash", ["-n"], { input: text });
    expect(text).toMatch(/-gt 900 \]; then poweroff[\s\S]*systemd-run[\s\S]*python3/);
    expect(text).toContain(`\n${own}\n`);
    expect(text.split("\n").find((line) => line.includes("|"))).toBe(
      "SSH_HOST_ED25519_KEY:-----BEGIN|secret|-----END|",
    );
  });

  test("cloud-config that is not ASCII is encoded", () => {
    const own = `#cloud-config\nwrite_files: [{ content: "${"Grüße ✓".repeat(20)}" }]`;
    const [, encoded] = /charset="utf-8"\nContent-Transfer-Encoding: base64\n\n([^-]*)/.exec(
      compose(own),
    );
    expect(Buffer.from(encoded, "base64").toString()).toBe(own);
  });

  test.each([
    "\n  #cloud-config\n",
    "From nobody Mon Jan  1\nContent-Type: multipart/mixed; boundary=b\n\n--b--",
  ])("%j is for cloud-init", (own) => {
    expect(compose(own)).toMatch(/^Content-Type: multipart/);
  });

  test("cloud-config becomes one part of a multipart message", () => {
    expect(compose("#cloud-config\npackages: [nix]")).toMatch(
      /^Content-Type: multipart\/mixed[\s\S]*poweroff[\s\S]*\n\n#cloud-config\npackages: \[nix\]\n--/,
    );
  });

  test("is untouched without a timer, and refused past EC2's limit", () => {
    expect(compose("anything", { deadManTimeout: 0 })).toBe("anything");
    expect(() => compose(`#!/bin/sh\n${"x".repeat(16_000)}`)).toThrow(/EC2 takes 16384/);
  });
});

describe("Hydra's status", () => {
  const ours = { served: true, instance: { id: "i-1", privateAddress: "10.0.0.5" } };
  const parse = (status) => parseHydraStatus(JSON.stringify(status), () => [ours]);
  const rust = (machines) => parse({ queueRunner: { queueStats: {} }, machines });

  test("counts i686 toward x86_64, and matches machines by their whole address", () => {
    const machines = {
      "ssh://root@10.0.0.5": { currentJobs: 2 },
      "root@10.0.0.55": { currentJobs: 9 },
    };
    const { demand, usage } = parse({
      status: "up",
      machineTypes: { "i686-linux:kvm,big": { runnable: 4, running: 1 } },
      machines,
    });
    expect(demand).toMatchObject([
      { needs: { system: "x86_64-linux", features: ["kvm", "big"] }, count: 4 },
    ]);
    expect(usage(ours).running).toBe(2);
  });

  test.each([
    ["x86_64-linux:local", {}, 1],
    ["x86_64-linux:kvm,local", { supportedFeatures: ["kvm"] }, 1],
    ["x86_64-linux:kvm,local", {}, 0],
    ["x86_64-linux:local", { mandatoryFeatures: ["local"] }, 1],
    ["x86_64-linux", { mandatoryFeatures: ["local"] }, 0],
    ["i686-linux", { systems: ["i686-linux"] }, 1],
  ])("a step of type %s makes a pool with %j want %d", (type, keys, machines) => {
    const { demand } = parse({ status: "up", machineTypes: { [type]: { runnable: 1 } } });
    expect(
      wanted([{ pool: { ...poolWith(""), systems: ["x86_64-linux"], ...keys } }], demand),
    ).toEqual([machines]);
  });

  test("a machine is not charged with the steps of an earlier one at its address", () => {
    const inherited = new WeakMap();
    const member = { ...ours, served: false };
    const buildsAt = (nrStepsDone) => {
      const status = {
        status: "up",
        machines: { "root@10.0.0.5": { currentJobs: 0, nrStepsDone } },
      };
      return parseHydraStatus(JSON.stringify(status), () => [member], inherited).usage(member)
        .builds;
    };
    buildsAt(7);
    member.served = true;
    expect([buildsAt(7), buildsAt(9), buildsAt(1)]).toEqual([0, 2, 1]);
  });

  test("is not read past 64 MiB", async () => {
    const endless = new Readable({ read: () => endless.push(Buffer.alloc(1 << 20, " ")) });
    const server = createServer((_, response) => endless.pipe(response));
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => server.close().closeAllConnections());
    const workload = hydraWorkload(
      () => ({ statusUrl: `http://127.0.0.1:${server.address().port}` }),
      () => [],
    );
    await expect(workload.observe()).rejects.toThrow("more than 64 MiB");
  });

  test("an unrecognised builder of the Rust runner counts as busy while any unknown one is", () => {
    const stranger = { stranger: { stats: { currentJobs: 1 } } };
    expect(rust(stranger).usage(ours).busy).toBe(true);
    expect(
      rust({ ...stranger, "ip-10-0-0-5.ec2.internal": { stats: { currentJobs: 0 } } }).usage(ours)
        .busy,
    ).toBe(false);
  });

  test.each([{}, { status: "down" }, { status: "up", machines: { a: {} } }])(
    "%j is a failed poll, not an idle farm",
    (status) => {
      expect(() => parse(status)).toThrow(/not up/);
    },
  );
});
