import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { NixHost } from "./nix-host.ts";
import { SSHD } from "./nixos-root.ts";
import { family, freePort, readProc, signal, startedWith, until } from "./process.ts";

export const USER = userInfo().username;
export const SYSTEM = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux`;

/** The defaults of NixOS's module. */
const NIXOS_SSHD = [
  "Ciphers chacha20-poly1305@openssh.com,aes256-gcm@openssh.com,aes128-gcm@openssh.com,aes256-ctr,aes192-ctr,aes128-ctr",
  "MACs hmac-sha2-512-etm@openssh.com,hmac-sha2-256-etm@openssh.com,umac-128-etm@openssh.com",
  "PermitRootLogin prohibit-password",
];

const keys = new Map();

/** Labs share their keys: the same path below a lab's directory gets the same key. */
export function generateKey(path, type = "ed25519") {
  const name = `${type} ${path.replace(/.*?\/drover-\w+/, "")}`;
  const files = [path, `${path}.pub`];
  if (!keys.has(name)) {
    execFileSync("ssh-keygen", ["-q", "-t", type, "-N", "", "-C", "", "-f", path]);
    keys.set(
      name,
      files.map((file) => readFileSync(file)),
    );
  }
  for (const [index, file] of files.entries())
    writeFileSync(file, keys.get(name)[index], { mode: 0o600 });
  return path;
}

/** A real sshd on loopback, in front of a Nix of its own. */
export class SshBuilder extends NixHost {
  constructor(lab, name, options = {}) {
    super(lab, name, options);
    this.options = options;
    this.address = options.address ?? "127.0.0.1";
    this.hostKeyFile = options.hostKeyFile ?? generateKey(join(this.dir, "host_key"));
    this.publicKey = readFileSync(`${this.hostKeyFile}.pub`, "utf8").trim();
    this.hostKey = Buffer.from(this.publicKey).toString("base64");
  }

  async start() {
    if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
    const fixedPort = this.port ?? this.options.port;
    this.port = fixedPort ?? (await freePort());
    const env = Object.entries({ ...this.env, ...this.options.env }).map(
      ([name, value]) => `"${name}=${value}"`,
    );
    const config = [
      this.options.sshd ?? "",
      `ListenAddress [${this.address}]:${this.port}`,
      `HostKey ${this.hostKeyFile}`,
      `AuthorizedKeysFile ${this.options.authorizedKeys ?? `${this.lab.key}.pub`}`,
      `SetEnv ${env.join(" ")}`,
      "PidFile none",
      "StrictModes no",
      "PermitUserRC no",
      "PasswordAuthentication no",
      "KbdInteractiveAuthentication no",
      ...(this.lab.nixos ? NIXOS_SSHD : []),
      // The key exchange that OpenSSH prefers costs a tenth of a second.
      process.env.VITEST ? "KexAlgorithms curve25519-sha256" : "",
    ];
    writeFileSync(join(this.dir, "sshd_config"), `${config.join("\n")}\n`);
    this.sshd = this.spawn(
      this.lab.nixos ? SSHD : "/usr/sbin/sshd",
      ["-D", "-e", "-f", join(this.dir, "sshd_config")],
      {},
    );
    await until(
      "sshd",
      () => this.sshd.stderr.includes("Server listening") || this.sshd.code !== undefined,
    );
    this.lab.defer(() => this.die());
    if (this.sshd.code === undefined) return this;
    if (fixedPort || !this.sshd.stderr.includes("Address already in use"))
      throw new Error(this.sshd.stderr);
    this.port = undefined;
    return this.start();
  }

  uri({ scheme = "ssh", port = this.port, query = "" } = {}) {
    const host = this.address.includes(":") ? `[${this.address}]` : this.address;
    return `${scheme}://${USER}@${host}:${port}${query && `?${query}`}`;
  }

  /** Its entry in a machines file. */
  line({ systems = SYSTEM, jobs = 1, speed = 1, features = "-", mandatory = "-", ...where } = {}) {
    return [
      this.uri(where),
      systems,
      this.lab.key,
      jobs,
      speed,
      features,
      mandatory,
      this.hostKey,
    ].join(" ");
  }

  /** Lets the key run nothing but the program of that scheme. */
  forceCommand(scheme) {
    const command = scheme === "ssh" ? "nix-store --serve --write" : "nix-daemon --stdio";
    const key = readFileSync(`${this.lab.key}.pub`, "utf8");
    this.options.authorizedKeys = this.lab.write(
      `${this.name}.keys`,
      `restrict,command="${command}" ${key}`,
    );
    return this.die().then(() => this.start());
  }

  get logins() {
    return this.sshd.stderr.match(/Accepted publickey/g)?.length ?? 0;
  }

  /** Command lines of everything that it is running. */
  get commands() {
    return family(this.sshd.pid).map((pid) => readProc(pid, "cmdline").replaceAll("\0", " "));
  }

  /** The processes of sessions that have outlived their sshd. */
  get detached() {
    const below = new Set(family(this.sshd.pid));
    return startedWith(`NIX_CONF_DIR=${this.dir}\0`, "SSH_CONNECTION=")
      .filter((pid) => !below.has(pid))
      .flatMap(family);
  }

  /** The directories of detached sessions, which all builders of a lab keep in one place. */
  get spools() {
    return readdirSync(this.lab.tmp).filter((name) => /^drover-[0-9a-f]{24}$/.test(name));
  }

  die() {
    const { detached } = this;
    for (const name of ["SIGSTOP", "SIGKILL"]) signal(detached, name);
    return this.sshd.destroy();
  }

  /** Kills what it is running, and goes on listening. */
  dropSessions() {
    for (const name of ["SIGSTOP", "SIGKILL"])
      signal([...family(this.sshd.pid).slice(1), ...this.detached], name);
  }

  freeze() {
    this.sshd.signalAll("SIGSTOP");
  }
}
