import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Link } from "./link.ts";
import { NixHost } from "./nix-host.ts";
import { SYSTEM_BIN } from "./nixos-root.ts";
import { family, isRunning, Process, ROOT, readProc, signal, until, which } from "./process.ts";
import { generateKey, SshBuilder } from "./ssh-builder.ts";

export { ROOT, which };
export const HOOK = join(ROOT, "bin/drover-hook");
export const DROVER = join(ROOT, "bin/drover.js");

/** With `--import`, it lets a script of a test load a module of src/. */
export const TSX = join(ROOT, "node_modules/tsx/dist/loader.mjs");

const APPLETS = "sh cat cp dd echo env head ln ls mkdir printf rm seq sleep touch wc yes".split(
  " ",
);

/**
 * A configuration with a free port. All builders of a lab have this host's load, which would move
 * builds at random. So in tests they are sampled only if `toml` has a key of the `load` table.
 * That load also makes loopback seem slow at random, so copies are compressed only if it says so.
 */
export function labConfig(toml) {
  const sampled = !process.env.VITEST || /^(\[load\]|load\.)/m.test(toml);
  const compressed = !process.env.VITEST || toml.includes("compressCopies");
  const off = [!sampled && "load.interval = 0\n", !compressed && "compressCopies = false\n"];
  return `listen = "127.0.0.1:0"\n${off.filter(Boolean).join("")}${toml}`;
}

/**
 * Builders, a client and schedulers in one temporary directory. The host's /nix, /etc/nix and
 * ~/.ssh are not used.
 */
export class Lab {
  #cleanups = [];
  #salt = 0;

  /**
   * `nix` is the directory of the Nix programs to use. With `nixos`, its hosts are shaped like
   * NixOS, which needs root. A lab with a `parent` uses that one's scheduler and client's store.
   */
  constructor({ nix = dirname(which("nix-build")), nixos = false, parent } = {}) {
    this.parent = parent;
    this.service = parent?.service;
    this.nix = nix;
    this.nixos = nixos;
    this.dir = fs.mkdtempSync(parent ? `${parent.dir}/` : join(tmpdir(), "drover-"));
    [this.bin, this.gate, this.tmp, this.tools] = ["bin", "gate", "tmp", "tools"].map((name) =>
      join(this.dir, name),
    );
    for (const directory of [this.bin, this.gate, this.tmp, `${this.tools}/bin`])
      fs.mkdirSync(directory, { recursive: true });
    fs.copyFileSync(which("busybox"), `${this.tools}/bin/busybox`);
    for (const applet of APPLETS) fs.symlinkSync("busybox", `${this.tools}/bin/${applet}`);
    this.nodeBin = join(this.dir, "node");
    fs.mkdirSync(this.nodeBin);
    fs.symlinkSync(process.execPath, join(this.nodeBin, "node"));
    if (nixos) fs.chmodSync(this.dir, 0o755);

    this.key = parent?.key ?? generateKey(join(this.dir, "key"));
    this.sshConfig("");
    // ssh finds its files through the user database, whatever HOME says.
    this.script("ssh", `exec ${this.program("ssh")} -F ${this.dir}/ssh_config "$@"`);
    this.places = parent?.places ?? {
      DROVER_SOCKET: join(this.dir, "drover.sock"),
      DROVER_STATE_DIR: join(this.dir, "state"),
      DROVER_CONFIG: join(this.dir, "config.toml"),
    };
    this.configure("");
    this.client = this.host("client", { sharing: parent?.client });
  }

  write(name, text) {
    fs.writeFileSync(join(this.dir, name), text);
    return join(this.dir, name);
  }

  /** Where its hosts have one of Debian's programs. */
  program(name) {
    return this.nixos ? `${SYSTEM_BIN}/${name}` : which(name);
  }

  /** Puts a shell script on every host's PATH. */
  script(name, text) {
    fs.writeFileSync(join(this.bin, name), `#!/bin/sh\n${text}\n`, { mode: 0o755 });
    return join(this.bin, name);
  }

  sshConfig(text) {
    const defaults = `UserKnownHostsFile ${this.dir}/known_hosts\nGlobalKnownHostsFile /dev/null\nIdentityFile /nonexistent`;
    this.write("ssh_config", `${text}\nHost *\n${defaults}\n`);
  }

  /**
   * Gives builders ssh aliases, since older stock Nix cannot name a port. `more` is ssh_config for
   * all of them.
   */
  alias(builders, more = "") {
    const entry = ({ name, port }) =>
      `Host ${name}\nHostName 127.0.0.1\nPort ${port}\nIdentityFile ${this.key}\n${more}\n`;
    this.sshConfig(builders.map(entry).join(""));
    this.write(
      "known_hosts",
      builders.map(({ port, publicKey }) => `[127.0.0.1]:${port} ${publicKey}\n`).join(""),
    );
  }

  configure(toml) {
    this.write("config.toml", labConfig(toml));
  }

  defer(cleanup) {
    this.#cleanups.push(cleanup);
  }

  spawn(program, args, env, options) {
    const child = new Process(program, args, { env, cwd: this.dir, ...options });
    this.defer(() => child.destroy());
    return child;
  }

  host(name, options) {
    return new NixHost(this, name, options);
  }

  builder(name, options) {
    return new SshBuilder(this, name, options).start();
  }

  builders(...names) {
    return Promise.all(names.map((name) => this.builder(name)));
  }

  link(builder, roundTripMs, bitsPerSecond) {
    const link = new Link(builder.port, roundTripMs, bitsPerSecond);
    this.defer(() => link.close());
    return link.start();
  }

  /** A Nix expression with lib.nix in scope. Equal salts give equal derivations. */
  expression(body, salt = `salt-${this.#salt++}`) {
    return `with import ${ROOT}test/farm/lib.nix { tools = ${this.tools}; salt = "${this.parent ? this.dir : ""}${salt}"; }; ${body}`;
  }

  /**
   * Starts `nix-build` with Drover as its hook. On NixOS an unprivileged user runs it, and
   * nix-daemon has the hook, the builders and `env`. The daemon trusts that user only if `args` has
   * an `--option`. With `asRoot` or a `via` command, root's Nix does without a daemon.
   */
  build(body, builders, options = {}) {
    const { args = [], from = this.client, hook = HOOK, maxJobs = 0, salt, via = [] } = options;
    const env = { ...this.places, ...options.env };
    const settings = { ...(hook && { "build-hook": hook }), builders: [builders].flat().join(";") };
    const expression = this.expression(body, salt);
    const flags = ["--no-out-link", "-E", expression, "--max-jobs", String(maxJobs), ...args];
    if (this.nixos && via.length === 0 && !options.asRoot) {
      const trusted = args.includes("--option") ? { "trusted-users": "root nobody" } : {};
      return from.daemon({ ...settings, ...trusted }, env).runAsUser("nix-build", flags);
    }
    const settingFlags = Object.entries(settings).flatMap((setting) => ["--option", ...setting]);
    const [program, ...rest] = [...via, "nix-build", ...settingFlags, ...flags];
    return from.run(program, rest, env);
  }

  drover(args, env = {}, host = this.client) {
    const path = args[0] === "serve" ? { PATH: host.pathOf("drover") } : {};
    return host.run(process.execPath, [DROVER, ...args], {
      ...this.places,
      ...path,
      ...env,
    });
  }

  async json(...args) {
    return JSON.parse((await this.drover([...args, "--json"]).done).stdout);
  }

  async serve(toml, env, host) {
    if (toml !== undefined) this.configure(toml);
    const scheduler = this.drover(["serve"], env, host);
    await scheduler.says(/"listening"/);
    scheduler.url = `http://127.0.0.1:${/"serving HTTP".*"port":(\d+)/.exec(scheduler.stderr)?.[1]}`;
    return scheduler;
  }

  /** The log of schedulers that hooks started. */
  get schedulerLog() {
    const path = join(this.places.DROVER_STATE_DIR, "scheduler.log");
    return fs.existsSync(path) ? fs.readFileSync(path, "utf8") : "";
  }

  /** Those of them that are still running. */
  get selfStarted() {
    const pids = [...this.schedulerLog.matchAll(/"listening".*"pid":(\d+)/g)].map(([, pid]) =>
      Number(pid),
    );
    return pids.filter((pid) => isRunning(pid) && readProc(pid, "environ").includes(this.dir));
  }

  /** The machines on which a `held` build has started so far. */
  starts(name) {
    const path = join(this.gate, `${name}.started`);
    return fs.existsSync(path) ? fs.readFileSync(path, "utf8").split("\n").filter(Boolean) : [];
  }

  started(name, times = 1) {
    return until(`${name} to start`, () => this.starts(name)[times - 1]);
  }

  /** Names of the `held` builds that have started. */
  get allStarted() {
    const names = fs
      .readdirSync(this.gate)
      .flatMap((file) => /^(.*)\.started$/.exec(file)?.[1] ?? []);
    return names.filter((name) => this.starts(name).length > 0);
  }

  release(name = "all") {
    fs.writeFileSync(join(this.gate, `${name}.go`), "");
  }

  async close() {
    // An instance may still start its sshd while the others are being ended.
    while (this.#cleanups.length > 0) await this.#cleanups.pop()();
    if (this.parent) return;
    signal(this.selfStarted.flatMap(family), "SIGKILL");
    // Nix makes its stores read-only.
    execFileSync("sh", ["-c", 'chmod -R u+rwX "$0" 2>/dev/null; true', this.dir]);
    fs.rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}
