import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync } from "node:fs";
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

test("the packed package compiles its relay and builds, through a symlink", async ({ lab }) => {
  const copy = cleanCopy(lab);
  cpSync(join(ROOT, "dist"), join(copy, "dist"), { recursive: true });
  run(copy, "npm", "pkg", "delete", "scripts.prepare");
  const installed = install(lab, copy);
  run(installed, "npm", "run", "install");
  expect(existsSync(join(installed, "build/drover-relay"))).toBe(true);
  expect(await builtOn(lab)).toBe("a");
});

test("a package on which no script has ever run builds too", async ({ lab }) => {
  const copy = cleanCopy(lab);
  run(copy, "npm", "pkg", "delete", "scripts.prepare");
  expect(existsSync(join(install(lab, copy), "dist"))).toBe(false);
  expect(await builtOn(lab)).toBe("a");
  expect((await lab.json("builds")).builds).toHaveLength(1);
});
