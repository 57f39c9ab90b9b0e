import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { Link } from "./link.ts";
import { NixHost } from "./nix-host.ts";
import { family, isRunning, Process, readProc, signal, until } from "./process.ts";
import { generateKey, SshBuilder } from "./ssh-builder.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const HOOK = join(ROOT, "bin/drover-hook");
export const DROVER = join(ROOT, "bin/drover.js");

/** With `--import`, it lets a script of a test load a module of src/. */
export const TSX = join(ROOT, "node_modules/tsx/dist/loader.mjs");

const APPLETS = "sh cat cp dd echo env head ln ls mkdir printf rm seq sleep touch wc yes".split(
  " ",
);

export const which = (program) =>
  execFileSync("sh", ["-c", `command -v ${program}`], { encoding: "utf8" }).trim();

/**
 * A configuration with a free port. All builders of a lab have this host's load, which would move
 * builds at random. So in tests they are sampled only if `toml` has a key of the `load` table.
 */
export function labConfig(toml) {
  const sampled = !process.env.VITEST || /^(\[load\]|load\.)/m.test(toml);
  return `listen = "127.0.0.1:0"\n${sampled ? "" : "load.interval = 0\n"}${toml}`;
}

/** Builders, a client and schedulers in one temporary directory. The host's /nix, /etc/nix and ~/.ssh are not used. */
export class Lab {
  #cleanups = [];
  #salt = 0;

  /** `nix` is the directory of the Nix programs to use. */
  constructor({ nix = process.env.TEST_NIX ?? dirname(which("nix-build")) } = {}) {
    this.nix = nix;
    this.dir = fs.mkdtempSync(join(tmpdir(), "drover-"));
    [this.bin, this.gate, this.tmp, this.tools] = ["bin", "gate", "tmp", "tools"].map((name) =>
      join(this.dir, name),
    );
    for (const directory of [this.bin, this.gate, this.tmp, `${this.tools}/bin`])
      fs.mkdirSync(directory, { recursive: true });
    fs.copyFileSync(which("busybox"), `${this.tools}/bin/busybox`);
    for (const applet of APPLETS) fs.symlinkSync("busybox", `${this.tools}/bin/${applet}`);
    fs.symlinkSync(process.execPath, join(this.bin, "node"));

    this.key = generateKey(join(this.dir, "key"));
    this.sshConfig("");
    // ssh finds its files through the user database, whatever HOME says.
    this.script("ssh", `exec ${which("ssh")} -F ${this.dir}/ssh_config "$@"`);
    this.places = {
      DROVER_SOCKET: join(this.dir, "drover.sock"),
      DROVER_STATE_DIR: join(this.dir, "state"),
      DROVER_CONFIG: join(this.dir, "config.toml"),
    };
    this.configure("");
    this.client = this.host("client");
  }

  write(name, text) {
    fs.writeFileSync(join(this.dir, name), text);
    return join(this.dir, name);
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

  /** Gives builders ssh aliases, since older stock Nix cannot name a port. `more` is ssh_config for all of them. */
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

  link(builder, roundTripMs) {
    const link = new Link(builder.port, roundTripMs);
    this.defer(() => link.close());
    return link.start();
  }

  /** A Nix expression with lib.nix in scope. Equal salts give equal derivations. */
  expression(body, salt = `salt-${this.#salt++}`) {
    return `with import ${ROOT}test/farm/lib.nix { tools = ${this.tools}; salt = "${salt}"; }; ${body}`;
  }

  /** Starts `nix-build` with Drover as its hook. */
  build(
    body,
    builders,
    { args = [], env = {}, from = this.client, hook = HOOK, maxJobs = 0, salt, via = [] } = {},
  ) {
    const [program, ...rest] = [
      ...[
        ...via,
        "nix-build",
        "--no-out-link",
        "-E",
        this.expression(body, salt),
        "--max-jobs",
        String(maxJobs),
      ],
      ...(hook ? ["--option", "build-hook", hook] : []),
      ...["--builders", [builders].flat().join(";"), ...args],
    ];
    return from.run(program, rest, { ...this.places, ...env });
  }

  drover(args, env = {}) {
    return this.client.run(DROVER, args, { ...this.places, ...env });
  }

  async json(...args) {
    return JSON.parse((await this.drover([...args, "--json"]).done).stdout);
  }

  async serve(toml, env) {
    if (toml !== undefined) this.configure(toml);
    const scheduler = this.drover(["serve"], env);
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
    for (const cleanup of this.#cleanups.splice(0).reverse()) await cleanup();
    signal(this.selfStarted.flatMap(family), "SIGKILL");
    // Nix makes its stores read-only.
    execFileSync("sh", ["-c", 'chmod -R u+rwX "$0" 2>/dev/null; true', this.dir]);
    fs.rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}
