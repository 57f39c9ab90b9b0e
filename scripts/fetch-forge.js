// Installs the test programs that Debian lacks from conda-forge into .cache/forge.
import { spawnSync } from "node:child_process";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const HOME = fileURLToPath(new URL("../.cache/forge", import.meta.url));
/** Each program, and the conda-forge package that has it. */
const PACKAGES = { minio: "minio-server", cosign: "cosign" };

export const HOW_TO_GET =
  "Put micromamba (https://mamba.readthedocs.io) on PATH and run `npm test` again, " +
  "which then installs MinIO and cosign from conda-forge into .cache/forge.";

export const forgePath = (program) => join(HOME, "bin", program);

/** Returns false if they are missing and so is micromamba. Throws if micromamba fails. */
export function fetchForge() {
  if (Object.keys(PACKAGES).every((program) => existsSync(forgePath(program)))) return true;
  if (spawnSync("micromamba", ["--version"]).error) return false;

  const packages = Object.values(PACKAGES);
  console.log(`Fetching ${packages.join(" and ")} from conda-forge`);
  rmSync(HOME, { recursive: true, force: true });
  const options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"];
  const { status } = spawnSync("micromamba", ["create", ...options, "-p", HOME, ...packages], {
    stdio: ["ignore", "inherit", "inherit"],
  });
  if (status === 0) return true;
  rmSync(HOME, { recursive: true, force: true });
  throw new Error(`micromamba could not install ${packages.join(" and ")}`);
}
