import { copyFileSync, existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { describe } from "vitest";
import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { DROVER } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { signingKey } from "../farm/remote-store.ts";
import { generateKey, SYSTEM } from "../farm/ssh-builder.ts";

const builtOn = (lab, { lines }) => lines.map((path) => lab.client.read(path));

/** Waits for the provisioner to have listed the instances a few more times. */
async function severalRounds({ api }) {
  const firstPages = () =>
    api.calls("DescribeInstances").filter(({ NextToken }) => !NextToken).length;
  const before = firstPages();
  await until("more listings", () => firstPages() >= before + 3);
}

test.concurrent("a build takes a pool from nothing to its maximum and back, and the self-started scheduler then leaves", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab, { lag: () => 300 });
  lab.configure(
    region.config(
      { maxMachines: 3, maxJobs: 2 },
      { keyName: "key", diskSize: 50 },
      { idleTimeout: 0.5 },
    ),
  );
  const build = lab.build(`many 9 (i: held "x\${i}")`, `@${lab.write("machines", "")}`);
  await until("six builds at once", () => lab.allStarted.length === 6);
  expect(build.stderr).toContain("waiting for a machine of pool 'burst' to boot");
  lab.release();
  expect(new Set(builtOn(lab, await build.ok())).size).toBe(3);
  await region.empty();
  await until("the scheduler to leave", () => lab.selfStarted.length === 0);

  expect(region.model.instances).toHaveLength(3);
  expect(readFileSync(join(lab.dir, "touched"), "utf8")).toContain("/run/drover-heartbeat");
  expect(region.api.calls("RunInstances")[0]).toMatchObject({
    ImageId: "ami-new",
    KeyName: "key",
    InstanceInitiatedShutdownBehavior: "terminate",
    MetadataOptions: { HttpTokens: "required" },
    BlockDeviceMapping: { 1: { Ebs: { VolumeSize: "50", DeleteOnTermination: "true" } } },
  });
});

test.concurrent("what free static slots can take launches nothing, and drover plan changes nothing", async ({
  lab,
  expect,
}) => {
  const [region, builder] = await Promise.all([Region.start(lab), lab.builder("static")]);
  lab.configure(region.config({ maxMachines: 4, maxJobs: 2 }));
  const { pools } = await lab.json("plan", "--queued", "5");
  expect(pools).toMatchObject([
    { name: "burst", wanted: 3, steps: [{ action: "launch", count: 3 }] },
  ]);

  await lab.serve();
  expect(
    builtOn(lab, await lab.build(`many 2 (i: where "x\${i}")`, builder.line({ jobs: 2 })).ok()),
  ).toEqual(["static", "static"]);
  expect((await lab.drover(["plan", "--queued", "1"]).ok()).stdout).toContain("would launch 1");
  expect(new Set(region.api.requests.map(({ Action }) => Action))).toEqual(
    new Set(["DescribeInstances", "DescribeImages"]),
  );
});

test.concurrent.for([
  ["RunInstances", "VcpuLimitExceeded"],
  ["DescribeInstances", "UnauthorizedOperation"],
])("when %s says %s, the build fails with that reason", async ([action, code], { lab, expect }) => {
  const region = await Region.start(lab);
  region.api.spoil = ({ Action }) => (Action === action ? code : undefined);
  await lab.serve(region.config());
  const { code: exit, stderr } = await lab.build(`where "x"`, []).done;
  expect([exit, stderr]).toEqual([1, expect.stringContaining(`pool burst: ${code}`)]);
});

test.concurrent("a pool whose key is missing fails check and its builds, launches nothing, and works once the key is there", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const sshKey = join(lab.dir, "late-key");
  const scheduler = await lab.serve(region.config({ sshKey, minMachines: 1 }));
  const reason = `pool burst: sshKey ${sshKey} does not exist`;
  expect(await lab.drover(["check", "--builders", ""]).done).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(reason),
  });
  expect((await lab.build(`where "x"`, []).done).stderr).toContain(reason);
  await severalRounds(region);
  expect(region.api.calls("RunInstances").filter(({ DryRun }) => !DryRun)).toEqual([]);
  copyFileSync(lab.key, sshKey);
  await scheduler.says(/instance ready/);
});

/** Waits for the pool's only instance to be booting for the given reason. */
async function bootingBecause(lab, reason) {
  await until(reason, async () =>
    (await lab.json("plan")).pools[0].instances[0]?.note?.includes(reason),
  );
}

describe.concurrent("a booting machine", () => {
  const amazonInit = (lab, properties) =>
    lab.script("systemctl", `printf 'Id=amazon-init.service\\n${properties}\\n'`);

  test.concurrent("takes no build while its user data runs", async ({ lab, expect }) => {
    const region = await Region.start(lab);
    amazonInit(lab, "ActiveState=activating");
    await lab.serve(region.config());
    const build = lab.build(`held "x"`, []);
    await bootingBecause(lab, "amazon-init is still running");
    expect(lab.allStarted).toEqual([]);
    amazonInit(lab, "ActiveState=active");
    await lab.started("x");
    lab.release();
    await build.ok();
  });

  test.concurrent("is terminated at once if its NixOS configuration did not build", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    amazonInit(lab, "ActiveState=failed\\nExecMainStatus=97");
    await lab.serve(region.config());
    expect((await lab.build(`where "x"`, []).done).stderr).toMatch(/pool burst: .*did not build/);
    await region.empty();
  });

  test.concurrent("takes builds if its account may only serve Nix, and the log says that no heartbeat arrives", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    region.sshd = "ForceCommand nix-store --serve --write";
    const scheduler = await lab.serve(region.config());
    expect(builtOn(lab, await lab.build(`where "x"`, []).ok())).toEqual(["i-00000001"]);
    await scheduler.says(/sshUser cannot run commands/);
  });
});

describe.concurrent("host keys", () => {
  test.concurrent("one from the user data is used, and then hidden; the template's own script comes along", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    region.api.templateUserData = "#!/bin/sh\nmy-setup | logger\n";
    await lab.serve(
      region.config(
        { protocol: "ssh-ng" },
        { hostKey: "user-data", image: undefined, launchTemplate: "mine:3" },
      ),
    );
    await lab.build(`where "x"`, []).ok();
    expect(region.model.instances).toMatchObject([
      {
        image: "ami-old",
        metadata: "disabled",
        userData: expect.stringContaining("my-setup | logger"),
      },
    ]);
    expect(region.api.calls("GetConsoleOutput")).toEqual([]);
  });

  test.concurrent("a pinned one is used", async ({ lab, expect }) => {
    const region = await Region.start(lab);
    region.hostKeyFile = generateKey(join(lab.dir, "pinned"));
    await lab.serve(
      region.config({}, { hostKey: readFileSync(`${region.hostKeyFile}.pub`, "base64") }),
    );
    expect(builtOn(lab, await lab.build(`where "x"`, []).ok())).toEqual(["i-00000001"]);
  });

  test.concurrent("an instance whose key is not the console's gets no login and is terminated; the second failure ends the build", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    region.consoleOf = () => `256 SHA256:${"A".repeat(43)} other (ED25519)\n`;
    await lab.serve(region.config({ bootTimeout: 3 }));
    expect((await lab.build(`where "x"`, []).done).stderr).toMatch(
      /pool burst: .*not ready within 3 s/,
    );
    await region.empty();
    expect(region.model.instances.map(({ builder }) => builder.logins)).toEqual([0, 0]);
  });
});

test.concurrent("a stopped machine is started before a new one is launched, and found at its new address", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  await lab.serve(region.config({ stopOnIdle: true, maxMachines: 2 }));
  for (const name of ["x", "y"]) {
    expect(builtOn(lab, await lab.build(`where "${name}"`, []).ok())).toEqual(["i-00000001"]);
    await until("it to stop", () => region.states.join() === "stopped");
  }
});

test.concurrent("maxBuilds = 1 gives each build a fresh machine, which its provenance names", async ({
  lab,
  expect,
}) => {
  const [region, key] = await Promise.all([Region.start(lab), signingKey(lab, "farm")]);
  const pool = region.config({ maxBuilds: 1, maxJobs: 4, maxMachines: 2, gracePeriod: "1h" });
  await lab.serve(`${pool}[provenance]\nsecretKeyFile = "${key.file}"`);
  expect(new Set(builtOn(lab, await lab.build(`many 3 (i: where "x\${i}")`, []).ok())).size).toBe(
    3,
  );
  await region.empty();
  expect(region.model.peak).toBe(2);

  const [name] = lab.client.list(/-x0$/);
  const { payload } = await lab.json("provenance", `/nix/store/${name}`);
  const { buildDefinition } = JSON.parse(Buffer.from(payload, "base64")).predicate;
  expect(buildDefinition.internalParameters.machine).toMatchObject({
    pool: "burst",
    fresh: true,
    instance: {
      id: lab.client.read(name),
      region: "us-east-1",
      type: "c7i.large",
      image: "ami-new",
    },
  });
});

test.concurrent("a machine past maxAge is not terminated under its build", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const scheduler = await lab.serve(region.config({ maxAge: 3 }));
  const build = lab.build(`held "x"`, []);
  await scheduler.says(/instance draining.*maxAge/);
  await severalRounds(region);
  lab.release();
  await build.ok();
  await region.empty();
  expect(lab.starts("x")).toHaveLength(1);
});

test.concurrent("a spot warning brings a replacement, and the reclaim moves the build to it", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const scheduler = await lab.serve(
    region.config({ maxMachines: 2, minMachines: 1 }, { spot: true }),
  );
  const build = lab.build(`held "x"`, []);
  await lab.started("x");
  const [victim] = region.model.instances;
  victim.warned = true;
  await scheduler.says(/EC2 is taking it back[\s\S]*instance ready/);

  // A vanished instance sends no reset.
  victim.builder.freeze();
  victim.builder = undefined;
  region.model.enter(victim, "terminated", "Server.SpotInstanceTermination");
  await lab.started("x", 2);
  lab.release();
  expect(builtOn(lab, await build.ok())).toEqual(["i-00000002"]);
});

test.concurrent("after SIGKILL in mid-launch, a restart launches no duplicate although nothing is listed yet", async ({
  lab,
  expect,
}) => {
  let lag = 60_000;
  const region = await Region.start(lab, { lag: () => lag });
  region.api.spoil = ({ Action }) => (Action === "RunInstances" ? "stall" : undefined);
  const first = await lab.serve(region.config({ minMachines: 2, maxMachines: 2 }));
  await until("both launches", () => region.model.instances.length === 2);
  await first.destroy();

  region.api.spoil = () => undefined;
  await lab.serve();
  await severalRounds(region);
  lag = 0;
  await lab.build(`where "x"`, []).ok();
  expect(region.model.instances).toHaveLength(2);
});

test.concurrent("a heartbeat whose touch fails is reported", async ({ lab, expect }) => {
  const region = await Region.start(lab);
  lab.script("touch", "echo No space left on device >&2; exit 1");
  const scheduler = await lab.serve(region.config({ minMachines: 1 }));
  await scheduler.says(/it has stopped working|no dead-man timer/);
  // Only root could have created the file. For any other user its absence means that there is no
  // timer.
  expect(scheduler.stderr).toContain(
    process.getuid() === 0 ? "No space left on device" : "no dead-man timer",
  );
});

describe.concurrent("for Hydra", () => {
  test.concurrent("nothing is launched while the machines file cannot be written", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    const hydra = `[hydra]\nstatusCommand = ["echo", '{"status":"up"}']\nupdateCommand = "exit 1"`;
    const scheduler = await lab.serve(region.config({ minMachines: 1 }) + hydra);
    await scheduler.says(/publishing the machines/);
    await severalRounds(region);
    expect(region.api.calls("RunInstances")).toEqual([]);
  });

  test.concurrent("machines are published, leave the file first, and go only when a good poll shows them idle", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    const report = (status) =>
      lab.write("status.json", JSON.stringify({ status: "up", ...status }));
    const file = join(lab.dir, "hydra-machines");
    const published = () =>
      existsSync(file) ? readFileSync(file, "utf8").split("\n").filter(Boolean) : [];
    const hydra = `[hydra]\nstatusCommand = ["cat", "${report({ machineTypes: { [`${SYSTEM}:kvm`]: { runnable: 2, running: 0 } } })}"]
      machinesFile = "${file}"\npollInterval = 0.1\ndrainDelay = 1`;
    const scheduler = await lab.serve(
      region.config({ maxMachines: 2, supportedFeatures: ["kvm"] }) + hydra,
    );
    await until("two machines", () => published().length === 2);
    expect(published()[0].split(" ")).toHaveLength(8);
    expect(published()[0].includes("i686-linux")).toBe(SYSTEM === "x86_64-linux");
    await lab.build(`where "x"`, `@${file}`).ok();

    lab.write("status.json", '{"status":"down"}');
    await severalRounds(region);
    expect(published()).toHaveLength(2);

    const [uri] = published()[0].split(" ");
    report({});
    await until("both to leave the file", () => published().length === 0);
    report({ machines: { [uri]: { currentJobs: 1 } } });
    await scheduler.says(/instance gone/);
    await severalRounds(region);
    expect(region.model.alive.map(({ address }) => uri.includes(`@${address}:`))).toEqual([true]);
    report({});
    await region.empty();
  });

  test.concurrent("the Rust queue runner's status comes by URL, and the list goes to updateCommand", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    const status = {
      queueRunner: { queueStats: { [SYSTEM]: { totalRunnable: 3, activeRunnable: 2 } } },
      machines: {},
    };
    const server = createServer((_, response) => response.end(JSON.stringify(status))).listen(
      0,
      "127.0.0.1",
    );
    lab.defer(() => server.close().closeAllConnections());
    await until("the server", () => server.address());
    const hydra = `[hydra]\nstatusUrl = "http://127.0.0.1:${server.address().port}/status"\nupdateCommand = "cat >> ${lab.dir}/updates"`;
    await lab.serve(region.config({ maxMachines: 5 }) + hydra);
    await until(
      "a machine",
      () =>
        existsSync(`${lab.dir}/updates`) &&
        readFileSync(`${lab.dir}/updates`, "utf8").includes(SYSTEM),
    );
    expect(region.model.instances).toHaveLength(1);
  });

  test.concurrent("under ulimit -v, a statusUrl is refused and the scheduler lives on", async ({
    lab,
    expect,
  }) => {
    const region = await Region.start(lab);
    const hydra = `[hydra]\nstatusUrl = "http://127.0.0.1:1/status"\nupdateCommand = "true"`;
    lab.configure(region.config({}) + hydra);
    const limited = ["-c", 'ulimit -v 4000000 && exec "$@"', "-", DROVER, "serve"];
    const scheduler = lab.client.run("sh", limited, lab.places);
    await scheduler.says(/statusUrl needs more address space/);
    expect((await lab.json("status")).pools).toHaveLength(1);
  });
});

test.concurrent("a scheduler that takes over does not terminate a machine under the build of the one that is draining", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const first = await lab.serve(region.config({ gracePeriod: 0 }));
  const build = lab.build(`held "x"`, []);
  await lab.started("x");
  first.child.kill("SIGTERM");
  await first.says(/draining/);
  await lab.serve();
  await severalRounds(region);
  lab.release();
  await build.ok();
  await region.empty();
  expect(lab.starts("x")).toHaveLength(1);
});
