import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { startDaemon, untrustingBuilder } from "../farm/daemon.ts";
import { NIXES, NIXOS, SCHEMES, sharingService } from "../farm/fixture.ts";
import { HOOK } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

// A test that takes a hook runs with Nix's own as well, which shows that what it expects is Nix's
// behaviour.
const HOOKS = [
  { name: "Drover", hook: HOOK },
  { name: "the stock hook", hook: null },
];
const FLOATING = `__contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256";`;
const sha256 = (text) => createHash("sha256").update(text).digest("hex");

const test = sharingService();

describe.each(HOOKS)("with $name", ({ hook }) => {
  test("a directory builder has the client's settings, and runs post-build-hook", async ({
    lab,
  }) => {
    const after = lab.script("after", `echo "$DRV_PATH" >> ${lab.dir}/built`);
    const args = ["--option", "post-build-hook", after, "--cores", "7"];
    const body = `job "x" "echo $NIX_BUILD_CORES > $out"`;
    const { lines } = await lab
      .build(body, `${lab.host("dir").store} ${SYSTEM}`, { hook, args })
      .ok();
    expect(lab.client.read(lines[0])).toBe("7");
    expect(readFileSync(`${lab.dir}/built`, "utf8")).toMatch(/^(\S+-x.drv\n){2}$/);
  });

  test("a directory builder's fetcher gets its own command's variables", async ({ lab }) => {
    const attrs = `{ impureEnvVars = [ "TOKEN" ]; outputHashAlgo = "sha256"; outputHash = "${sha256("\n")}"; }`;
    for (const name of ["one", "two"]) {
      const body = `jobWith ${attrs} "${name}-${hook ? "ours" : "stock"}" "echo token=$TOKEN; echo > $out"`;
      const build = lab.build(body, `${lab.host("dir").store} ${SYSTEM}`, {
        hook,
        env: { TOKEN: name },
      });
      expect((await build.ok()).stderr).toContain(`token=${name}`);
    }
  });

  test("a directory builder may be deleted between two commands, or two builds", async ({
    lab,
  }) => {
    const { store } = lab.host("dir");
    const remove = () => execFileSync("sh", ["-c", 'chmod -R u+w "$0"; rm -rf "$0"', store]);
    const line = `${store} ${SYSTEM} - 1 1 - kvm`;
    const remote = (input, name) =>
      `whereWith { requiredSystemFeatures = [ "kvm" ]; input = ${input}; } "${name}"`;
    await lab.build(remote("1", "first"), line, { hook }).ok();
    remove();
    const build = lab.build(
      remote(`heldWith { input = ${remote("1", "second")}; } "local"`, "third"),
      line,
      {
        hook,
        maxJobs: 1,
      },
    );
    await lab.started("local");
    remove();
    lab.release();
    expect((await build.ok()).stderr).not.toContain("could not build");
  });

  test("a builder's settings apply from the next command on", async ({ lab }) => {
    const builder = await lab.builder("a");
    lab.alias([builder]);
    const conf = join(builder.dir, "nix.conf");
    for (const cores of ["3", "5"]) {
      writeFileSync(conf, `${readFileSync(conf, "utf8")}cores = ${cores}\n`);
      const args = ["--keep-failed", "--max-silent-time", "100"];
      const { lines } = await lab
        .build(`job "x" "echo $NIX_BUILD_CORES > $out"`, "ssh-ng://a", { hook, args })
        .ok();
      expect(lab.client.read(lines[0])).toBe(cores);
    }
  });

  test("an output may refer to a path that only the builder's copy of its input names", async ({
    lab,
  }) => {
    const builder = await lab.builder("a");
    lab.alias([builder]);
    const extra = `job "extra" "echo > $out"`;
    const input = `job "input" "if [ $(cat /whoami) = a ]; then echo \${${extra}}; fi > $out"`;
    for (const from of [builder, lab.client])
      await lab.build(input, [], { from, hook: null, maxJobs: 1, salt: "x" }).ok();
    const { lines } = await lab
      .build(`job "top" "cat \${${input}} > $out"`, "a", { hook, salt: "x" })
      .ok();
    expect(lab.client.read(lines[0])).toMatch(/-extra$/);
  });

  test("a daemon may be a builder", async ({ lab }) => {
    const host = lab.host("daemon");
    const { NIX_DAEMON_SOCKET_PATH: socket } = await startDaemon(host, {
      NIX_CONFIG: "trusted-users = *",
    });
    const { lines } = await lab
      .build(`job "x" "echo > $out"`, `unix://${socket}?root=${host.store} ${SYSTEM}`, { hook })
      .ok();
    expect(await host.isValid(lines[0])).toBe(true);
  });

  test("--store may be a binary cache", async ({ lab }) => {
    lab.alias([await lab.builder("a")]);
    const store = `file://${lab.dir}/cache`;
    // Such a store has no state directory, so Nix would keep locks and logs in the host's.
    const env = { NIX_STATE_DIR: lab.tmp, NIX_LOG_DIR: lab.tmp };
    const options = { hook, args: ["--store", store], env, asRoot: true };
    const { lines } = await lab.build(`where "x"`, "a", options).ok();
    expect(
      (await lab.client.run("nix", ["store", "cat", "--store", store, lines[0]]).ok()).stdout,
    ).toBe("a\n");
  });

  test.for(SCHEMES)(
    "over %s, a builder's post-build-hook is not build time",
    async (scheme, { lab }) => {
      lab.alias([
        await lab.builder("a", { conf: `post-build-hook = ${lab.script("slow", "sleep 3")}` }),
      ]);
      const build = lab.build(`job "x" "echo built; echo > $out"`, `${scheme}://a`, {
        hook,
        args: ["--timeout", "2"],
      });
      expect((await build.done).code).toBe(0);
    },
  );

  test.for(SCHEMES)(
    "over %s, output without a newline breaks a silence",
    async (scheme, { lab }) => {
      lab.alias([await lab.builder("a")]);
      const body = `job "x" "for i in $(seq 15); do printf .; sleep 0.2; done; echo > $out"`;
      expect(
        (await lab.build(body, `${scheme}://a`, { hook, args: ["--max-silent-time", "1"] }).done)
          .code,
      ).toBe(0);
    },
  );
});

describe.each(NIXES)("with $label", (hosts) => {
  const test = hosts.sharingService();

  test.for(["", FLOATING])(
    "an output can be deleted as soon as it is built (%#)",
    async (attrs, { lab }) => {
      const builder = await lab.builder("a");
      const via = ["sh", "-c", 'nix-store --delete "$("$@")"', "-"];
      for (const line of [
        builder.line({ features: "ca-derivations" }),
        `localhost ${SYSTEM} - 1 1 ca-derivations`,
      ]) {
        const { stdout } = await lab
          .build(`whereWith { ${attrs} input = where "y"; } "x"`, line, { via })
          .ok();
        expect(stdout).toMatch(/\d store paths deleted/);
      }
    },
  );

  test("of a floating derivation only the collected output comes back", async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    const drv = `jobWith { ${FLOATING} outputs = [ "out" "dev" ]; } "split" "cat /whoami > $out; echo dev > $dev"`;
    const build = (builder) =>
      lab.build(`(${drv}).all`, builder.line({ features: "ca-derivations" }), { salt: "x" }).ok();
    const first = (await build(a)).lines.sort();
    await lab.client
      .run("nix-store", ["--delete", first.find((path) => path.endsWith("-dev"))])
      .ok();
    expect((await build(b)).lines.sort()).toEqual(first);
    expect(lab.client.list(/-split$/)).toHaveLength(1);
  });

  test("an untrusted user's build has the builder's settings, and its inputs if no signature is needed", async ({
    lab,
  }) => {
    const builder = await untrustingBuilder(lab, "cores = 3\nrequire-sigs = false");
    const input = `job "input" "cat /whoami > $out"`;
    await lab.build(input, [], { maxJobs: 1, salt: "x" }).ok();
    const top = `job "top" "echo $(cat \${${input}}) $NIX_BUILD_CORES > $out"`;
    const { lines } = await lab.build(top, builder.line({ scheme: "ssh-ng" }), { salt: "x" }).ok();
    expect(lab.client.read(lines[0])).toBe("client 3");
  });

  test.for(SCHEMES)(
    "over %s, the log stream has the stock hook's builds and copies",
    async (scheme, { lab }) => {
      const summaries = [];
      for (const { hook } of HOOKS) {
        const builders = await lab.builders(`a${summaries.length}`, `b${summaries.length}`);
        lab.alias(builders);
        const script = `echo '@nix {\\"action\\":\\"setPhase\\",\\"phase\\":\\"p\\"}'; echo > $out`;
        const lines = builders.map(({ name }) => `${scheme}://${name}`);
        const { stderr } = await lab
          .build(`job "x" "${script}"`, lines, { hook, args: ["--log-format", "internal-json"] })
          .ok();
        const events = stderr
          .split("\n")
          .filter(Boolean)
          .map((line) =>
            JSON.parse(line.slice(5).replace(/\/nix\/store\/\w+-|(?<=:\/\/)a\d/g, "")),
          );
        const starts = events.filter(
          ({ action, type, text }) => action === "start" && [100, 103, 105].includes(type) && text,
        );
        summaries.push({
          // Over ssh-ng, the stock hook also passes on the builder's own activity, which names no
          // machine.
          starts: starts
            .filter(({ fields }) => fields?.[1] !== "")
            .map(({ type, level, text, fields }) => [
              type,
              level,
              text,
              fields?.filter((field) => !/^local/.test(field)),
            ]),
          phases: events
            .filter(({ action, type }) => action === "result" && type === 104)
            .map(({ fields }) => fields),
          unstopped: starts.filter(
            ({ id }) => !events.some((event) => event.action === "stop" && event.id === id),
          ),
        });
      }
      expect(summaries[0]).toEqual(summaries[1]);
    },
  );
});

NIXOS.test(
  "each build of a burst names the machine that runs it, and no other",
  async ({ lab }) => {
    const builders = await lab.builders("a", "b", "c");
    const build = lab.build(
      `many 6 (i: held "x\${i}")`,
      builders.map((builder) => builder.line({ jobs: 2 })),
    );
    await until("all to start", () => lab.allStarted.length === 6);
    const named = [...build.stderr.matchAll(/^building '.*-(x\d).drv' on '(.*)'/gm)].map(
      ([, name, uri]) => [name, uri],
    );
    const uriOf = (name) => builders.find((builder) => builder.name === lab.starts(name)[0]).uri();
    expect(named.sort()).toEqual(lab.allStarted.sort().map((name) => [name, uriOf(name)]));
  },
);

test("over ssh-ng, a builder's own post-build-hook is heard", async ({ lab }) => {
  const builder = await lab.builder("a", {
    conf: `post-build-hook = ${lab.script("after", "echo uploaded")}`,
  });
  expect((await lab.build(`where "x"`, builder.line({ scheme: "ssh-ng" })).ok()).stderr).toContain(
    "uploaded",
  );
});

NIXOS.test(
  "under a forced command, a builder keeps its settings and silence is still limited",
  async ({ lab }) => {
    await lab.serve("stallTimeout = 4");
    const builder = await (await lab.builder("a", { conf: "cores = 3" })).forceCommand("ssh-ng");
    const args = ["--keep-failed", "--max-silent-time", "1"];
    const { stderr } = await lab.build(
      `job "x" "echo cores=$NIX_BUILD_CORES; sleep 600"`,
      builder.line({ scheme: "ssh-ng" }),
      { args },
    ).done;
    expect(stderr).toMatch(/cores=3.*1 seconds of silence/s);
  },
);

test("a build that falls back to the local store runs post-build-hook once", async ({ lab }) => {
  const builder = await lab.builder("a");
  await builder.die();
  const args = ["--option", "post-build-hook", lab.script("after", `echo ran >> ${lab.dir}/built`)];
  await lab.build(`where "x"`, builder.line(), { args, maxJobs: 1 }).ok();
  expect(readFileSync(`${lab.dir}/built`, "utf8")).toBe("ran\n");
});

test("a builder's sessions end with the command, so its outputs can be collected", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  const { lines } = await lab.build(`where "x"`, builder.line()).ok();
  await until(
    "the session to end",
    () => !builder.commands.some((command) => command.includes("--serve")),
    5000,
  );
  expect((await builder.run("nix-store", ["--delete", lines[0]]).done).code).toBe(0);
});
