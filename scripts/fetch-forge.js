// Installs the test programs that Debian lacks from conda-forge into .cache/.
import { spawnSync } from "node:child_process";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const CACHE = fileURLToPath(new URL("../.cache", import.meta.url));

/** Each prefix under .cache/ is installed on its own, so a command fetches only what it runs. */
const PREFIXES = {
  forge: { programs: ["minio", "cosign"], packages: ["minio-server", "cosign"] },
  "forge-moto": { programs: ["moto_server"], packages: ["moto", "flask-cors"] },
  "forge-tofu": { programs: ["tofu"], packages: ["opentofu", "terraform-provider-aws"] },
};

export const HOW_TO_GET =
  "Put micromamba (https://mamba.readthedocs.io) on PATH and run the same npm command again, " +
  "which then installs what is missing from conda-forge into .cache/.";

export function forgePath(program) {
  const prefix = Object.keys(PREFIXES).find((name) => PREFIXES[name].programs.includes(program));
  return join(CACHE, prefix, "bin", program);
}

/** Returns false if its programs are missing and so is micromamba. Throws if micromamba fails. */
export function fetchForge(prefix) {
  const { programs, packages } = PREFIXES[prefix];
  if (programs.every((program) => existsSync(forgePath(program)))) return true;
  if (spawnSync("micromamba", ["--version"]).error) return false;

  const home = join(CACHE, prefix);
  console.log(`Fetching ${packages.join(" and ")} from conda-forge`);
  rmSync(home, { recursive: true, force: true });
  const options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"];
  const { status } = spawnSync("micromamba", ["create", ...options, "-p", home, ...packages], {
    stdio: ["ignore", "inherit", "inherit"],
  });
  if (status === 0) return true;
  rmSync(home, { recursive: true, force: true });
  throw new Error(`micromamba could not install ${packages.join(" and ")}`);
}
