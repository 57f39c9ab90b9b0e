import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { connect } from "node:net";
import { describe, expect } from "vitest";
import { Frame, PROTOCOL, readFrames, writeFrame } from "../../src/relay/frames.ts";
import { encodeHello } from "../../src/relay/hello.ts";
import { SCHEMES, sharingService, test } from "../farm/fixture.ts";
import { family, readProc, signal, until } from "../farm/process.ts";

describe.each(["native", "node"])("the %s relay", (relay) => {
  const env = { DROVER_RELAY: relay };

  test("carries a build and its live log", async ({ lab }) => {
    const [builder] = await Promise.all([lab.builder("a"), lab.serve()]);
    const script =
      "echo early; while [ ! -e /gate/all.go ]; do sleep 0.03; done; seq 30000; echo > $out";
    const build = lab.build(`job "x" "${script}"`, builder.line(), { env });
    await build.says(/^early$/m);
    const nix = build.daemon?.process ?? build;
    expect(
      family(nix.pid)
        .map((pid) => readProc(pid, "cmdline"))
        .join(),
    ).toContain(relay === "native" ? "drover-relay" : "__hook");
    lab.release();
    expect((await build.ok()).stderr).toContain("\n30000\n");
  });

  test("starts one scheduler among many hooks, which holds none of their pipes and leaves when idle", async ({
    lab,
  }) => {
    lab.configure('idleTimeout = "1s"');
    const builder = await lab.builder("a");
    await lab.client.verify();
    const builds = [1, 2, 3, 4].map((n) =>
      lab.build(`held "x${n}"`, builder.line({ jobs: 4 }), { env }),
    );
    await until("all to start", () => lab.allStarted.length === 4);
    expect(lab.selfStarted).toHaveLength(1);
    expect(statSync(lab.places.DROVER_SOCKET).mode & 0o777).toBe(0o600);

    const pipesOf = (pid) =>
      readdirSync(`/proc/${pid}/fd`).map((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`));
    const held = pipesOf(lab.selfStarted[0]);
    expect(
      builds
        .flatMap(({ pid }) => pipesOf(pid))
        .filter((file) => /^pipe/.test(file) && held.includes(file)),
    ).toEqual([]);

    lab.release();
    await Promise.all(builds.map((build) => build.ok()));
    await until("the scheduler to leave", () => lab.selfStarted.length === 0);
    expect(existsSync(lab.places.DROVER_SOCKET)).toBe(false);
  });

  test.for([SCHEMES[relay === "native" ? 0 : 1]])(
    "finishes running and queued builds over %s after the scheduler is killed",
    async (scheme, { lab }) => {
      const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
      const build = lab.build(`many 2 (i: held "x\${i}")`, builder.line({ scheme }), {
        env,
        args: ["-v"],
      });
      await Promise.all([lab.started("x0"), build.says(/waiting for a free slot/)]);
      scheduler.child.kill("SIGKILL");
      await build.says(/went away. Another one has taken/);
      lab.release();
      expect((await build.ok()).lines.map((path) => lab.client.read(path))).toEqual(["a", "a"]);
      expect([lab.selfStarted.length, lab.starts("x0")]).toEqual([1, ["a"]]);
    },
  );

  test("goes on answering offers after the scheduler is killed", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const local = `heldWith { input = where "first"; } "local"`;
    const top = `whereWith { requiredSystemFeatures = [ "kvm" ]; input = ${local}; } "top"`;
    const build = lab.build(top, builder.line({ mandatory: "kvm" }), { env, maxJobs: 1 });
    expect(await lab.started("local")).toBe("client");
    scheduler.child.kill("SIGKILL");
    await scheduler.done;
    lab.release();
    expect(lab.client.read((await build.ok()).lines[0])).toBe("a");
  });

  test("says why when no successor can be started", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const build = lab.build(`held "x"`, builder.line(), { env });
    await lab.started("x");
    lab.configure("lookAhaed = 3");
    scheduler.child.kill("SIGKILL");
    expect((await build.done).stderr).toMatch(/lookAhaed/);
    expect(build.stderr).toContain("the scheduler went away, and none took over");
  });

  test("fails its build at the scheduler's second signal", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const build = lab.build(`held "x"`, builder.line(), { env });
    await lab.started("x");
    scheduler.child.kill("SIGTERM");
    await scheduler.says(/draining/);
    scheduler.child.kill("SIGINT");
    expect((await build.done).stderr).toContain("told to cancel its builds");
    await scheduler.ok();
  });

  test("says why and declines when no scheduler can be had", async ({ lab }) => {
    lab.configure("lookAhaed = 3");
    const { lines, stderr } = await lab
      .build(`where "x"`, "ssh://unused", { env, maxJobs: 1 })
      .ok();
    expect(lab.client.read(lines[0])).toBe("client");
    expect(stderr).toMatch(/no scheduler.*unknown key "lookAhaed". Did you mean "lookAhead"/);
  });
});

/** Greets the scheduler as a hook of another release, and returns the frames that come back. */
async function callAs(lab, protocol) {
  const socket = connect(lab.places.DROVER_SOCKET);
  const frames = [];
  const hello = {
    protocol,
    version: "99.0.0",
    service: "hook",
    relay: "node",
    parentPid: 1,
    name: "",
    env: {},
  };
  writeFrame(socket, Frame.Hello, encodeHello(hello));
  readFrames(socket, (kind, payload) => frames.push([kind, String(payload)]) && socket.destroy());
  await once(socket, "close");
  return frames;
}

test("a self-started scheduler steps down for another version, and finishes its builds", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  const build = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  expect(await callAs(lab, PROTOCOL)).toEqual([]);
  expect(existsSync(lab.places.DROVER_SOCKET)).toBe(false);
  lab.release();
  await build.ok();
});

test("one SIGTERM and a successor, in either order, cancel nothing", async ({ lab }) => {
  const line = (await lab.builder("a")).line({ jobs: 2 });
  for (const order of ["signal-first", "serve-first"]) {
    const build = lab.build(`held "${order}"`, line);
    await lab.started(order);
    const pid = lab.selfStarted.at(-1);
    if (order === "signal-first") process.kill(pid, "SIGTERM");
    const successor = await lab.serve();
    // By now it may have handed its build over and gone.
    if (order === "serve-first") signal([pid], "SIGTERM");
    successor.child.kill("SIGTERM");
    lab.release(order);
    await Promise.all([build.ok(), successor.ok()]);
    expect(lab.starts(order)).toEqual(["a"]);
  }
});

test("drover serve serves other versions where it can, and says so where it cannot", async ({
  lab,
}) => {
  await lab.serve();
  expect(await callAs(lab, PROTOCOL)).toEqual([[Frame.Ready, ""]]);
  expect(await callAs(lab, "0")).toEqual([[Frame.Refused, expect.stringContaining("Restart it")]]);
});

test("drover serve replaces a self-started scheduler, but not one of its own kind", async ({
  lab,
}) => {
  await lab.build(`where "x"`, (await lab.builder("a")).line()).ok();
  await lab.serve();
  await until("the first to leave", () => lab.selfStarted.length === 0);
  const second = await lab.drover(["serve"]).done;
  expect([second.code, second.stderr]).toEqual([1, expect.stringContaining("already listening")]);
});

describe("the machines file", () => {
  const test = sharingService();

  test("a bad line is reported once, and the good lines serve", async ({ lab }) => {
    const file = lab.write(
      "machines",
      `ssh://other x86_64-linux - kvm\n${(await lab.builder("a")).line()}\n`,
    );
    const { stderr } = await lab.build(`[ (where "x") (where "y") ]`, `@${file}`).ok();
    expect(
      stderr.match(/machines:1: column 4 \(max jobs\) is "kvm", expected a whole number/g),
    ).toHaveLength(1);
  });

  test("an edit to the machines file reaches a build that is already waiting", async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    const build = lab.build(`many 2 (i: held "x\${i}")`, `@${lab.write("machines", a.line())}`);
    await until("one to start", () => lab.allStarted.length === 1);
    lab.write("machines", `${a.line()}\n${b.line()}`);
    await until("both to start", () => lab.allStarted.length === 2);
    lab.release();
    expect((await build.ok()).lines.map((path) => lab.client.read(path)).sort()).toEqual([
      "a",
      "b",
    ]);
  });

  test("builds go by system, features and speed", async ({ lab }) => {
    const [slow, fast, kvm, arm] = await lab.builders("slow", "fast", "kvm", "arm");
    const lines = [
      arm.line({ systems: "riscv64-linux", speed: 9 }),
      kvm.line({ mandatory: "kvm", speed: 9 }),
      slow.line({ features: "big-parallel" }),
      fast.line({ speed: 1.5 }),
    ];
    const needing = (feature) => `whereWith { requiredSystemFeatures = [ "${feature}" ]; } "x"`;
    const places = [];
    for (const body of [`where "x"`, needing("kvm"), needing("big-parallel")]) {
      places.push(lab.client.read((await lab.build(body, lines).ok()).lines[0]));
    }
    expect(places).toEqual(["fast", "kvm", "slow"]);
  });

  test("when nothing fits, each machine's reason is given", async ({ lab }) => {
    const lines = ["arm riscv64-linux", "plain", "picky - - 1 1 kvm benchmark"];
    const { code, stderr } = await lab.build(
      `whereWith { requiredSystemFeatures = [ "kvm" ]; } "x"`,
      lines,
    ).done;
    expect(code).not.toBe(0);
    expect(stderr).toContain("ssh://arm: it builds riscv64-linux, not");
    expect(stderr).toContain("ssh://plain: it lacks the feature kvm");
    expect(stderr).toContain("ssh://picky: it only takes builds that require benchmark");
  });

  test("the reasons of 10,000 machines are cut short", async ({ lab }) => {
    const file = lab.write(
      "machines",
      Array.from({ length: 10_000 }, (_, n) => `m${n} riscv64-linux`).join("\n"),
    );
    const { stderr } = await lab.build(`where "x"`, `@${file}`).done;
    expect(stderr).toContain("and 9980 more");
    expect(stderr.split("\n").length).toBeLessThan(60);
  });

  test("a line that nobody means is warned of once, and still serves", async ({ lab }) => {
    const builder = await lab.builder("a");
    const { stderr } = await lab.build("chain 2", [builder.line(), "ssh://b riscv64-linux 8"]).ok();
    expect(stderr.match(/drover: builders:1.*column 3/g)).toHaveLength(1);
  });
});

test("--keep-going and post-build-hook work as with stock Nix", async ({ lab }) => {
  const builder = await lab.builder("a");
  const hook = lab.script("after", `echo "$DRV_PATH" >> ${lab.dir}/built`);
  const args = ["--keep-going", "--option", "post-build-hook", hook];
  const { code } = await lab.build(`[ (job "a-bad" "exit 1") (where "good") ]`, builder.line(), {
    args,
  }).done;
  expect(code).not.toBe(0);
  expect(readFileSync(`${lab.dir}/built`, "utf8")).toMatch(/^\S+-good.drv\n$/);
});

describe.each(SCHEMES)("over %s", (scheme) => {
  const test = sharingService();

  test("build output cannot speak for the hook", async ({ lab }) => {
    const builder = await lab.builder("a");
    const text = lab.write(
      "text",
      '# decline\n# nonsense\n@nix {"action":"start"}\nxnix {"action":"stop"}\r@\n',
    );
    // Nix consumes a build's own "@nix" lines, so these also come from the builder's side of the
    // connection.
    const program = lab.script(
      "noisy",
      `(sleep 0.5; cat ${text} >&2) & exec ${scheme === "ssh" ? "nix-store" : "nix-daemon"} "$@"`,
    );
    const script = "echo '# decline'; echo '# nonsense'; sleep 1; echo > $out";
    const { stderr } = await lab
      .build(`job "x" "${script}"`, builder.line({ scheme, query: `remote-program=${program}` }))
      .ok();
    expect(stderr).toContain("# nonsense");
  });

  test("--keep-failed keeps the directory on the builder", async ({ lab }) => {
    const builder = await lab.builder("a");
    const { stderr } = await lab.build(
      `job "bad" "touch evidence; exit 1"`,
      builder.line({ scheme }),
      { args: ["-K"] },
    ).done;
    expect(stderr).toContain("--keep-failed");
    expect(
      readdirSync(lab.dir, { recursive: true }).filter((file) => file.endsWith("/evidence")),
    ).toHaveLength(1);
  });
});
