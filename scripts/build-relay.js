// Compiles the native relay. Without a compiler the TypeScript relay does the job, so this never
// fails an install.
import { spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const { version } = JSON.parse(readFileSync("package.json", "utf8"));
const [relay, unfinished] = ["build/drover-relay", `build/drover-relay.${process.pid}`];

mkdirSync("build", { recursive: true });
// The hook runs with nix-daemon's PATH, which seldom has this node on it.
writeFileSync("build/node-path", `${process.execPath}\n`);

const args = [
  "-O2",
  "-Wall",
  "-Wextra",
  `-DVERSION="${version}"`,
  "-o",
  unfinished,
  "src/relay/relay.c",
];
const compile = (...flags) =>
  spawnSync(process.env.CC ?? "cc", [...flags, ...args], { encoding: "utf8" });
// A static program starts sooner, but not every system can link one.
const { status, error, stderr } =
  [compile("-static")].find((result) => result.status === 0) ?? compile();

if (status === 0) renameSync(unfinished, relay);
else {
  rmSync(relay, { force: true });
  console.warn(
    `drover: using the slower TypeScript relay, because compiling failed: ${error?.message ?? stderr}`,
  );
}
