import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { ROOT } from "../farm/lab.ts";

const run = (cwd, program, ...args) =>
  execFileSync(program, args, { cwd, encoding: "utf8", stdio: "pipe" });

/** The work tree as a repository of its own, with neither `dist` nor `build`. */
function cleanCopy(lab) {
  const copy = join(lab.dir, "repository");
  const files = run(
    ROOT,
    "git",
    "-c",
    "safe.directory=*",
    "ls-files",
    "-coz",
    "--exclude-standard",
  ).split("\0");
  for (const file of files)
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(copy, file));
  return copy;
}

/**
 * Unpacks the package as npm would. Its dependencies come from the checkout, so that no test needs
 * the network.
 */
function install(lab, source) {
  const tarball = run(
    source,
    "npm",
    "pack",
    "--silent",
    "--ignore-scripts",
    "--pack-destination",
    lab.dir,
  )
    .trim()
    .split("\n")
    .at(-1);
  const installed = join(lab.dir, "app/node_modules/nix-drover");
  mkdirSync(installed, { recursive: true });
  run(installed, "tar", "xzf", join(lab.dir, tarball), "--strip-components=1");
  run(installed, "ln", "-s", join(ROOT, "node_modules"));
  run(lab.dir, "ln", "-s", join(installed, "bin/drover-hook"), "drover-hook");
  return installed;
}

async function builtOn(lab) {
  const line = (await lab.builder("a")).line();
  return lab.client.read(
    (await lab.build(`where "x"`, line, { hook: join(lab.dir, "drover-hook") }).ok()).lines[0],
  );
}

test("installing compiles the relay and the source, which then needs no loader", async ({
  lab,
}) => {
  const installed = install(lab, cleanCopy(lab));
  run(installed, "npm", "run", "install");
  run(installed, "sh", "-c", "rm src/*/*.ts");
  expect(existsSync(join(installed, "build/drover-relay"))).toBe(true);
  expect(await builtOn(lab)).toBe("a");
});

test("a package on which no script has ever run builds too", async ({ lab }) => {
  expect(existsSync(join(install(lab, cleanCopy(lab)), "dist"))).toBe(false);
  expect(await builtOn(lab)).toBe("a");
  expect((await lab.json("builds")).builds).toHaveLength(1);
});

const nixFiles = () =>
  readdirSync(join(ROOT, "nix"), { recursive: true })
    .map((file) => `nix/${file}`)
    .filter((file) => file.endsWith(".nix"))
    .concat("flake.nix", "default.nix")
    .map((file) => join(ROOT, file));

const lockedPackages = () => {
  const { packages } = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
  return Object.entries<Record<string, unknown>>(packages).filter(([path]) => path !== "");
};

const nixInstantiate = (...args) => run(ROOT, "nix-instantiate", "--store", "dummy://", ...args);

test("the Nix files parse", () => {
  expect(nixFiles()).toContain(join(ROOT, "nix/package.nix"));
  nixInstantiate("--parse", ...nixFiles());
});

test("each text that the Nix package replaces is still in its file", () => {
  const read = (file) => readFileSync(join(ROOT, file), "utf8");
  const substitution = /substitute\w* (\S+)[^']*--replace-fail '([^']+)'/g;
  const substitutions = [...read("nix/package.nix").matchAll(substitution)];
  expect(substitutions).toHaveLength(2);
  for (const [, file, text] of substitutions) expect(read(file), file).toContain(text);
});

test("the lockfile has what the Nix package needs: a hash for all, and no other source", () => {
  const unusable = lockedPackages().filter(
    ([, { integrity, name, link }]) => !integrity || name || link,
  );
  expect(lockedPackages().length).toBeGreaterThan(0);
  expect(unusable).toEqual([]);
});

test("neither the lockfile nor the Nix files say where a registry is", () => {
  const resolved = lockedPackages().filter(([, entry]) => "resolved" in entry);
  expect(resolved, "run: npm install --omit-lockfile-registry-resolved").toEqual([]);
  expect(nixFiles().filter((file) => /https?:\/\//.test(readFileSync(file, "utf8")))).toEqual([]);
});

test("the Nix package fetches the building system's esbuild, and no development tool", () => {
  const esbuilds = {
    "aarch64-darwin": "darwin-arm64",
    "aarch64-linux": "linux-arm64",
    "armv7l-linux": "linux-arm",
    "i686-linux": "linux-ia32",
    "riscv64-linux": "linux-riscv64",
    "x86_64-darwin": "darwin-x64",
    "x86_64-linux": "linux-x64",
  };
  const expression = `builtins.mapAttrs
    (buildSystem: _: (import ${join(ROOT, "nix/npm-lock.nix")} { inherit buildSystem; }).tarballs)
    (builtins.fromJSON ''${JSON.stringify(esbuilds)}'')`;
  const json = nixInstantiate("--eval", "--strict", "--json", "--expr", expression);
  const tarballsBySystem = JSON.parse(json);

  const portable = lockedPackages().filter(([, { dev, os, cpu }]) => !dev && !os && !cpu);
  for (const [system, esbuild] of Object.entries(esbuilds)) {
    const forSystem = [`@esbuild/${esbuild}`, ...(system.endsWith("darwin") ? ["fsevents"] : [])];
    const expected = [
      ...portable.map(([path]) => path),
      ...forSystem.map((name) => `node_modules/${name}`),
    ];
    expect(Object.keys(tarballsBySystem[system]).sort(), system).toEqual(expected.sort());
  }

  const path = "node_modules/@aws-sdk/client-s3";
  const { version, integrity } = Object.fromEntries(lockedPackages())[path] ?? {};
  expect(tarballsBySystem["x86_64-linux"][path]).toEqual({
    name: "@aws-sdk/client-s3",
    version,
    integrity,
  });
});
