// Unpacks the Nix of another Debian suite into .cache/nix-SUITE, beside the installed one.
// apt runs on a private state directory, so this needs no root and installs nothing.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const COMMANDS = ["build", "daemon", "instantiate", "store"];
const KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";

const run = (program, ...args) => execFileSync(program, args, { encoding: "utf8" });

export function debianMirror() {
  const targets = run("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)");
  const mirror =
    process.env.DEBIAN_MIRROR ?? targets.split("\n").find((uri) => /\/debian\/$/.test(uri));
  if (!mirror)
    throw new Error("apt knows no Debian mirror. Set DEBIAN_MIRROR to the address of one.");
  return mirror;
}

function download(suite, work) {
  for (const dir of ["lists/partial", "archives/partial", "empty"]) {
    fs.mkdirSync(join(work, dir), { recursive: true });
  }
  fs.writeFileSync(join(work, "status"), "");
  fs.writeFileSync(
    join(work, "sources.list"),
    `deb [signed-by=${KEYRING}] ${debianMirror()} ${suite} main\n`,
  );
  const options = Object.entries({
    "Dir::State": work,
    "Dir::State::status": join(work, "status"),
    "Dir::Cache": work,
    "Dir::Etc::SourceList": join(work, "sources.list"),
    "Dir::Etc::SourceParts": join(work, "empty"),
    "Acquire::Languages": "none",
    "APT::Sandbox::User": "root",
    "Debug::NoLocking": "true",
  }).map(([name, value]) => `-o${name}=${value}`);
  run("apt-get", ...options, "update", "--error-on=any");
  run(
    "apt-get",
    ...options,
    "install",
    "-y",
    "--download-only",
    "--no-install-recommends",
    "nix-bin",
  );
  const archives = join(work, "archives");
  return fs
    .readdirSync(archives)
    .flatMap((name) => (name.endsWith(".deb") ? [join(archives, name)] : []));
}

/** Returns the directory that holds the suite's `nix`, fetching it on first use. */
export function fetchNix(suite) {
  const home = fileURLToPath(new URL(`../.cache/nix-${suite}`, import.meta.url));
  const bin = join(home, "bin");
  if (fs.existsSync(join(bin, `nix-${COMMANDS.at(-1)}`))) return bin;

  console.log(`Fetching Nix from Debian ${suite}`);
  fs.rmSync(home, { recursive: true, force: true });
  const [work, root] = [join(home, "apt"), join(home, "root")];
  for (const deb of download(suite, work)) run("dpkg-deb", "--extract", deb, root);
  fs.rmSync(work, { recursive: true });

  // An RPATH reaches Nix's libraries without leaking into ssh and builds, as LD_LIBRARY_PATH would.
  const lib = join(root, "usr/lib", `${run("uname", "-m").trim()}-linux-gnu`);
  const loader = fs.readdirSync(lib).find((name) => name.startsWith("ld-linux"));
  const nix = join(bin, "nix");
  fs.cpSync(join(root, "usr/bin/nix"), nix);
  run("patchelf", "--set-interpreter", join(lib, loader), "--force-rpath", "--set-rpath", lib, nix);
  for (const command of COMMANDS) fs.symlinkSync("nix", join(bin, `nix-${command}`));
  return bin;
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  console.log(fetchNix(process.argv[2] ?? "sid"));
