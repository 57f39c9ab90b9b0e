import { createHash } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { NIXES } from "../farm/fixture.ts";
import { floating, remoteStore, signingKey } from "../farm/remote-store.ts";

const FIXED = `jobWith { outputHashMode = "flat"; outputHashAlgo = "sha256"; outputHash = "${createHash("sha256").update("fixed\n").digest("hex")}"; }`;

/** Each kind of derivation, in one graph whose root is deferred. */
const EVERY_KIND = `let
  plain = job "plain" "echo plain > $out";
  multi = jobWith { outputs = [ "out" "dev" ]; } "multi" "echo out > $out; echo dev > $dev";
  first = ${floating('outputs = [ "out" "doc" ];')} "first" "cat \${plain} > $out; echo doc > $doc";
  second = ${floating()} "second" "cat \${first} \${first.doc} \${multi.dev} > $out";
  fixed = ${FIXED} "fixed" "cat \${second} > /dev/null; echo fixed > $out";
in { inherit multi second; deferred = job "deferred" "cat \${second} \${fixed} > $out"; }`;

async function signingStore(lab) {
  const key = await signingKey(lab, "farm");
  const laptop = {
    conf: `trusted-public-keys = ${key.publicKey}\nextra-experimental-features = flakes`,
  };
  return remoteStore(lab, {
    gateway: `secretKeyFile = "${key.file}"`,
    config: "logs.http = true",
    laptop,
  });
}

describe.each(NIXES)("$label as a client of the remote store", ({ test }) => {
  test("builds every kind of derivation to the paths of a local build, and copies them home", async ({
    lab,
  }) => {
    const { build, built, laptop, view, storeOf, has } = await signingStore(lab);
    const targets = `with ${EVERY_KIND}; [ deferred second multi.dev ]`;
    const results = await build(targets, { salt: "s" }).outputs();
    const paths = [results[0].out, results[1].out, results[2].dev];
    const expression = lab.expression(targets, "s");
    const local = await lab.client.run("nix-build", ["--no-out-link", "-E", expression]).ok();
    expect(paths).toEqual(local.lines);
    expect(view.read(paths[0])).toBe("plain\ndoc\ndev\nfixed");
    expect(paths.filter((path) => has(laptop, path))).toEqual([]);

    const again = await laptop
      .run("nix-build", ["--no-out-link", "-E", expression, "--store", storeOf("ann")])
      .ok();
    expect(again.lines).toEqual(paths);
    await expect.poll(async () => (await built()).length).toBe(6);

    const second = ["--impure", "--expr", lab.expression(`(${EVERY_KIND}).second`, "s")];
    await laptop
      .run("nix", ["copy", "--from", storeOf("ci"), "--eval-store", laptop.store, ...second])
      .ok();
    await laptop.run("nix", ["copy", "--from", storeOf("ci"), paths[0]]).ok();
    expect(laptop.read(paths[1])).toBe("plain\ndoc\ndev");
    expect(laptop.read(paths[0])).toBe("plain\ndoc\ndev\nfixed");
    await laptop.verify();
  });

  test("answers the everyday commands", async ({ lab }) => {
    const { build, laptop, view, flags, storeOf, scheduler } = await signingStore(lab);
    const nix = (...args) => laptop.run("nix", [...args, "--store", storeOf("ci")]);
    await nix("store", "ping").ok();

    const chain = ["--impure", "--expr", lab.expression("chain 2", "s")];
    const dryRun = () => laptop.run("nix", ["build", "--dry-run", ...chain, ...flags("ci")]).ok();
    const dry = await dryRun();
    expect(dry.stderr).toMatch(/don't know how to build these paths:\n.*link-1\.drv/);
    expect(view.list(/-link-/)).toEqual([]);

    const json = (await nix("build", "--no-link", "--json", ...chain).ok()).stdout;
    const { out } = JSON.parse(json)[0].outputs;
    expect((await nix("path-info", "-r", out).ok()).lines).toHaveLength(2);
    expect((await dryRun()).stderr).not.toMatch(/built/);

    const logged = lab.expression(`job "logged" "echo a log line; printf unfinished; echo > $out"`);
    const legacy = await laptop
      .run("nix-build", ["--no-out-link", "-E", logged, "--store", storeOf("ci")])
      .ok();
    expect(legacy.stderr).toMatch(/building '.*logged\.drv' on 'ssh.*\na log line\nunfinished\n/);
    const [drvPath] = (await laptop.run("nix-instantiate", ["-E", logged]).ok()).lines;
    const log = await laptop
      .run("nix", ["log", drvPath, "--option", "substituters", scheduler.url])
      .ok();
    expect(log.stdout).toContain("a log line\n");

    const imported = `job "outer" "echo \${import (job "inner" "echo '\\"from inner\\"' > $out")} > $out"`;
    expect(view.read(await build(imported).out())).toBe("from inner");

    const evaluatedHere = ["--no-out-link", "-E", lab.expression("chain 1"), ...flags("ci")];
    expect(await view.isValid((await laptop.run("nix-build", evaluatedHere).ok()).lines[0])).toBe(
      true,
    );

    const [own] = (
      await laptop.run("nix-build", ["--no-out-link", "-E", lab.expression("chain 1")]).ok()
    ).lines;
    await laptop.run("nix", ["copy", "--to", storeOf("ci"), own]).ok();
    expect((await nix("path-info", own).ok()).lines).toEqual([own]);

    const flake = join(lab.dir, "flake");
    mkdirSync(flake);
    const check = lab.expression(`job "check" "exit 1"`);
    lab.write(
      "flake/flake.nix",
      `{ outputs = _: { checks.\${builtins.currentSystem}.bad = ${check}; }; }`,
    );
    const checked = await laptop.run("nix", [
      "flake",
      "check",
      "--impure",
      `path:${flake}`,
      ...flags("ci"),
    ]).done;
    expect(checked.code).not.toBe(0);
    expect(checked.stderr).toMatch(/has not been sent to the gateway.*nix build/);
  });

  test("is refused in words that name the alternative", async ({ lab }) => {
    const { build, laptop, storeOf } = await remoteStore(lab);
    const out = await build("chain 1", { salt: "s" }).out();
    const store = ["--store", storeOf("ci")];
    const impure = ["--extra-experimental-features", "impure-derivations"];
    const refusals = [
      [laptop.run("nix", ["store", "gc", ...store]), /gateway\.maxSize/],
      [laptop.run("nix", ["store", "optimise", ...store]), /Its operator can/],
      [laptop.run("nix", ["path-info", "--all", ...store]), /nix path-info -r/],
      [
        laptop.run("nix", ["copy", "--from", storeOf("ci"), `${out}-absent`]),
        /is not in the gateway's store/,
      ],
      [build("chain 1", { salt: "s", args: ["--rebuild"] }), /only one machine can build/],
      [
        build(`jobWith { __impure = true; } "x" "echo > $out"`, { args: impure }),
        /impure derivations.*--builders/,
      ],
    ];
    for (const [run, words] of refusals) {
      const { code, stderr } = await run.done;
      expect(stderr).toMatch(words);
      expect(stderr).not.toMatch(/(operation|command) \d/);
      expect(code).not.toBe(0);
    }
  });
});
