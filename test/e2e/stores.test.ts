import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { startDaemon, untrustingBuilder } from "../farm/daemon.ts";
import { DEBIAN, debianTest, NIX_2_26, NIXES, SCHEMES, sharingService } from "../farm/fixture.ts";
import { HOOK } from "../farm/lab.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

describe.each([DEBIAN, NIX_2_26])("with $label", ({ test }) => {
  test("an untrusted client of nix-daemon builds with the lines from drover setup", async ({
    lab,
  }) => {
    const builder = await lab.builder("a");
    const { steps } = await lab.json("setup");
    const dropIn = steps.find(({ file }) => file?.includes("nix-daemon.service.d")).lines;
    const assignments = dropIn
      .filter((line) => line.startsWith("Environment="))
      .map((line) => JSON.parse(line.slice(12)));
    const env = Object.fromEntries(assignments.map((text) => /^(\w+)=(.*)$/.exec(text).slice(1)));
    env.NIX_CONFIG += `\nmax-jobs = 0\nbuilders = ${builder.line()}`;
    const client = await startDaemon(lab.client, { ...env, ...lab.places, PATH: "/nonexistent" });

    const { lines } = await lab.client
      .run("nix-build", ["--no-out-link", "-E", lab.expression(`where "x"`)], client)
      .ok();
    expect(lab.client.read(lines[0])).toBe("a");
    expect(lab.schedulerLog).toContain('"result":"built"');
  });
});

describe.each(NIXES)("with $label", (hosts) => {
  const test = hosts.sharingService();

  test("an untrusted ssh-ng user builds through the .drv closure", async ({ lab }) => {
    const builder = await untrustingBuilder(lab);
    await lab.build(`where "input"`, [], { maxJobs: 1, salt: "x" }).ok();
    const top = `job "top" "echo logged; cat \${where "input"} /whoami > $out"`;
    const { lines, stderr } = await lab
      .build(top, builder.line({ scheme: "ssh-ng" }), { salt: "x" })
      .ok();
    expect(lab.client.read(lines[0])).toMatch(/\na$/);
    expect(stderr).toContain("logged");
  });

  test("an untrusted ssh:// user is told the remedy", async ({ lab }) => {
    const builder = await untrustingBuilder(lab);
    const { code, stderr } = await lab.build(`where "x"`, builder.line()).done;
    expect(code).not.toBe(0);
    expect(stderr).toMatch(/trusted-users.*ssh-ng/);
  });

  test("a builder that is this very store does not deadlock", async ({ lab }) => {
    const line = `localhost ${SYSTEM} - 2`;
    // The builder's Nix has the same hook and the same list, so it may offer the build straight
    // back.
    const env = { NIX_CONFIG: `build-hook = ${HOOK}\nbuilders = ${line}` };
    const { lines } = await lab.build(`job "top" "cat \${where "x"} > $out"`, line, { env }).ok();
    expect(lab.client.read(lines[0])).toBe("client");
  });
});

const test = sharingService();

debianTest("a single-user store outside any chroot works", async ({ lab }) => {
  const builder = await lab.builder("a", { env: { NIX_STORE_DIR: join(lab.dir, "nix/store") } });
  const env = {
    NIX_CONFIG: "store = auto",
    NIX_STORE_DIR: join(lab.dir, "nix/store"),
    NIX_STATE_DIR: join(lab.dir, "nix/var"),
    NIX_LOG_DIR: join(lab.dir, "nix/log"),
  };
  mkdirSync(env.NIX_STATE_DIR, { recursive: true });
  const { lines } = await lab.build(`where "x"`, builder.line(), { env }).ok();
  expect(readFileSync(lines[0], "utf8")).toBe("a\n");
  await lab.client.run("nix-store", ["--verify", "--check-contents"], env).ok();
});

test("--store names the client's store", async ({ lab }) => {
  const builder = await lab.builder("a");
  const other = lab.host("other");
  const { lines } = await lab
    .build(`where "x"`, builder.line(), { args: ["--store", other.store], asRoot: true })
    .ok();
  expect(other.read(lines[0])).toBe("a");
});

test("chroot stores and localhost build without ssh", async ({ lab }) => {
  lab.script("ssh", "exit 99");
  const hosts = ["one", "two", "three"].map((name) => lab.host(name));
  const uris = [
    hosts[0].store,
    `ssh://localhost?remote-store=${hosts[1].store}`,
    `ssh-ng://localhost?remote-store=${hosts[2].store}`,
  ];
  for (const [index, uri] of uris.entries()) {
    const { lines } = await lab.build(`where "x"`, `${uri} ${SYSTEM}`).ok();
    expect(await hosts[index].isValid(lines[0])).toBe(true);
  }
});

test("remote-program runs, and remote-store stays one word", async ({ lab }) => {
  const builder = await lab.builder("a");
  const program = lab.script(
    "my-nix",
    `printf '%s\\n' "$@" > ${lab.dir}/arguments; exec nix-store --serve --write`,
  );
  const query = `remote-program=${program}&remote-store=${encodeURIComponent("/a b$(false)")}`;
  await lab.build(`where "x"`, builder.line({ query })).ok();
  expect(readFileSync(join(lab.dir, "arguments"), "utf8")).toBe(
    "--serve\n--write\n--store\n/a b$(false)\n",
  );
});

describe.each(SCHEMES)("over %s", (scheme) => {
  test("builders-use-substitutes lets the builder fetch inputs, in each build", async ({ lab }) => {
    const cache = `file://${lab.dir}/cache?compression=none`;
    const builder = await lab.builder("a", {
      conf: `substituters = ${cache}\nrequire-sigs = false`,
    });
    const link = await lab.link(builder);
    const inputs = await lab
      .build(`[ (blob "one" 3) (blob "two" 3) ]`, [], { maxJobs: 2, salt: "x" })
      .ok();
    await lab.client.run("nix", ["copy", "--to", cache, ...inputs.lines]).ok();

    const top = `job "top" "wc -c \${blob "two" 3} \${job "first" "wc -c < \${blob "one" 3} > $out"} > $out"`;
    const args = ["--option", "builders-use-substitutes", "true"];
    await lab.build(top, builder.line({ scheme, port: link.port }), { args, salt: "x" }).ok();
    expect(link.sent).toBeLessThan(3_000_000);
  });
});
