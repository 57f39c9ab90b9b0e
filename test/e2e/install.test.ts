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

/** Unpacks the package as npm would. Its dependencies come from the checkout, so that no test needs the network. */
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

test("the Nix files parse", async ({ lab }) => {
  const files = readdirSync(join(ROOT, "nix"), { recursive: true }).map((file) => `nix/${file}`);
  for (const file of ["flake.nix", "default.nix", ...files.filter((name) => name.endsWith(".nix"))])
    expect(
      (await lab.client.run("nix-instantiate", ["--parse", join(ROOT, file)]).done).code,
      file,
    ).toBe(0);
});

test("the lockfile has what the Nix package needs: a hash for all, and no other source", () => {
  const { packages } = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
  const isUsable = ({ integrity, resolved, name, link }) =>
    integrity &&
    !name &&
    !link &&
    (resolved ?? "https://registry.npmjs.org/").startsWith("https://registry.npmjs.org/");
  expect(Object.keys(packages).filter((path) => path && !isUsable(packages[path]))).toEqual([]);
});
