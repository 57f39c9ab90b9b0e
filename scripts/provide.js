// Gets a fresh clone ready for the demo, the benchmarks or the tests: Debian packages, npm
// packages, a build, and programs from conda-forge.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { aptGet } from "./apt.js";
import { fetchForge, HOW_TO_GET } from "./fetch-forge.js";
import { fetchNix } from "./fetch-nix.js";

const onPath = (program) =>
  `${process.env.PATH}:/usr/sbin`.split(":").some((dir) => existsSync(`${dir}/${program}`));
const isStatic = (program) =>
  spawnSync("sh", ["-c", `ldd "$(command -v ${program})"`]).status !== 0;

/** Each Debian package, and how to tell that it, or its like, is there. */
const FARM = {
  "nix-bin": () => onPath("nix-build"),
  "openssh-server": () => onPath("sshd"),
  "openssh-client": () => onPath("ssh"),
  "busybox-static": () => onPath("busybox") && isStatic("busybox"),
};
const NATIVE_RELAY = { gcc: () => onPath("cc"), "libc6-dev": () => onPath("cc") };
const POSTGRES = {
  postgresql: () =>
    (existsSync("/usr/lib/postgresql") &&
      readdirSync("/usr/lib/postgresql").some((version) =>
        existsSync(`/usr/lib/postgresql/${version}/bin/initdb`),
      )) ||
    onPath("initdb"),
};
const OTHER_NIXES = { patchelf: () => onPath("patchelf") };
const ZSTD = { zstd: () => onPath("zstd") };
const NIXOS_SHAPE = { ...ZSTD, iproute2: () => onPath("ip"), procps: () => onPath("ps") };
const BROWSER = {
  chromium: () => onPath("chromium"),
  "fonts-dejavu-core": () => existsSync("/usr/share/fonts"),
};
const VIRTUAL_MACHINE = {
  "qemu-system-x86": () => onPath("qemu-system-x86_64"),
  mmdebstrap: () => onPath("mmdebstrap"),
  e2fsprogs: () => onPath("mke2fs"),
  genisoimage: () => onPath("genisoimage"),
};
const PACKAGES = {
  demo: FARM,
  boot: { ...FARM, ...VIRTUAL_MACHINE, ...OTHER_NIXES },
  tofu: { ...FARM, ...OTHER_NIXES, ...NIXOS_SHAPE },
  slow: { ...FARM, ...NATIVE_RELAY, ...OTHER_NIXES, ...NIXOS_SHAPE },
  bench: { ...FARM, ...NATIVE_RELAY, ...POSTGRES, ...OTHER_NIXES, ...ZSTD, ...BROWSER },
  test: {
    ...FARM,
    ...NATIVE_RELAY,
    ...POSTGRES,
    pgbouncer: () => onPath("pgbouncer"),
    "nginx-light": () => onPath("nginx"),
    "libnginx-mod-http-dav-ext": () =>
      existsSync("/usr/lib/nginx/modules/ngx_http_dav_ext_module.so"),
    openssl: () => onPath("openssl"),
    strace: () => onPath("strace"),
    git: () => onPath("git"),
    prometheus: () => onPath("prometheus") && onPath("promtool"),
    ...BROWSER,
    systemd: () => onPath("systemd-analyze"),
    zsh: () => onPath("zsh"),
    fish: () => onPath("fish"),
    bsdutils: () => onPath("script"),
    ...OTHER_NIXES,
    ...NIXOS_SHAPE,
  },
};

function run(program, ...args) {
  const { status, error } = spawnSync(program, args, { stdio: ["ignore", "inherit", "inherit"] });
  if (status !== 0) throw new Error(`${[program, ...args].join(" ")} failed. ${error ?? ""}`);
}

async function installPackages(wanted) {
  const missing = Object.keys(wanted).filter((name) => !wanted[name]());
  if (missing.length === 0) return;
  const asRoot = process.getuid() === 0 ? [] : ["sudo", "-n"];
  if (!onPath("apt-get") || (asRoot.length > 0 && spawnSync("sudo", ["-n", "true"]).status !== 0)) {
    throw new Error(
      `Some programs are missing. On Debian or Ubuntu:\n\n  sudo apt-get install ${missing.join(" ")}\n`,
    );
  }
  console.log(`Installing ${missing.join(" ")}`);
  await aptGet(asRoot, ["update"]);
  await aptGet(asRoot, ["install", "-y", "--no-install-recommends", ...missing]);
}

async function provide(purpose) {
  await installPackages(PACKAGES[purpose]);
  const installedAt =
    statSync("node_modules/.package-lock.json", { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (installedAt < statSync("package-lock.json").mtimeMs)
    run("npm", "ci", "--include=dev", "--no-audit", "--no-fund");
  run("npm", "run", "--silent", "build");
  if (["test", "slow", "tofu"].includes(purpose)) fetchNix("sid");
  if (purpose === "test") fetchNix("trixie");
  if (purpose === "test" && !fetchForge("forge")) {
    console.error(`What needs MinIO or cosign cannot run. ${HOW_TO_GET}`);
    if (process.env.CI === "true") process.exit(1);
  }
  if (purpose === "slow") fetchForge("forge-moto");
  if (purpose === "tofu" && !["forge-moto", "forge-tofu"].every(fetchForge))
    throw new Error(`This needs moto, OpenTofu and its AWS provider. ${HOW_TO_GET}`);
}

await provide(process.argv[2]).catch(({ message }) => {
  console.error(message);
  process.exit(1);
});
