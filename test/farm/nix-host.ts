import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { NixDaemon } from "./nix-daemon.ts";
import { NixosRoot, SYSTEM_BIN, unitPath } from "./nixos-root.ts";

/**
 * A machine's Nix: a store, a nix.conf and a home, all within one directory. That is a chroot
 * store, except that a NixOS host sees its own at /nix.
 */
export class NixHost {
  #root;
  #daemons = new Map();

  /** `sharing` is another host, whose store and file system it then uses. */
  constructor(lab, name, { nix = lab.nix, conf = "", sharing } = {}) {
    this.lab = lab;
    this.name = name;
    this.nix = nix;
    this.dir = join(lab.dir, name);
    this.sharing = sharing;
    this.store = sharing?.store ?? join(this.dir, "store");
    for (const directory of [this.dir, this.store]) mkdirSync(directory, { recursive: true });
    writeFileSync(join(this.dir, "whoami"), `${name}\n`);
    const settings = [
      "build-users-group =",
      "substituters =",
      "builders =",
      "experimental-features = nix-command ca-derivations",
      "system-features = big-parallel kvm ca-derivations",
      `sandbox-paths = /gate=${lab.gate} /whoami=${this.dir}/whoami`,
      "fsync-metadata = false",
      "gc-reserved-space = 0",
      lab.nixos ? "" : `store = ${this.store}`,
      conf,
    ];
    writeFileSync(join(this.dir, "nix.conf"), `${settings.join("\n")}\n`);
    this.env = {
      PATH: [lab.bin, lab.nodeBin, nix, lab.nixos ? SYSTEM_BIN : "/usr/bin:/bin"]
        .filter(Boolean)
        .join(":"),
      HOME: this.dir,
      TMPDIR: lab.tmp,
      NIX_CONF_DIR: this.dir,
    };
  }

  run(program, args, env = {}, options = {}) {
    return this.spawn(program, args, { ...this.env, ...env }, options);
  }

  /** Runs a program with no other variables than `env`. Only a NixOS host can change the `uid`. */
  spawn(program, args, env, { uid, ...options } = {}) {
    if (!this.lab.nixos) return this.lab.spawn(program, args, env, options);
    const owner = this.sharing ?? this;
    owner.#root ??= new NixosRoot(owner.lab, owner.name, join(owner.store, "nix"));
    const [enter, ...flags] = owner.#root.enter(this.lab.dir, uid);
    return Object.assign(this.lab.spawn(enter, [...flags, program, ...args], env, options), {
      program,
    });
  }

  /** The PATH of the systemd unit of that name. */
  pathOf(unit) {
    return this.lab.nixos ? [this.lab.bin, this.nix, unitPath(unit)].join(":") : this.env.PATH;
  }

  /** Its nix-daemon with these settings. The first one has the usual socket. */
  daemon(settings = {}, env = {}) {
    const key = JSON.stringify([settings, env]);
    const socket = `socket${this.#daemons.size || ""}`;
    if (!this.#daemons.has(key)) this.#daemons.set(key, new NixDaemon(this, socket, settings, env));
    return this.#daemons.get(key);
  }

  /** Where a store path really is. */
  real(path) {
    return join(this.store, "nix/store", basename(path));
  }

  read(path) {
    return readFileSync(this.real(path), "utf8").trim();
  }

  /** Names of the files in its store that match, valid or not. */
  list(pattern) {
    const directory = join(this.store, "nix/store");
    return existsSync(directory) ? readdirSync(directory).filter((name) => pattern.test(name)) : [];
  }

  async isValid(path) {
    return (await this.run("nix-store", ["--check-validity", path]).done).code === 0;
  }

  async pathInfo(path) {
    return Object.values(
      JSON.parse((await this.run("nix", ["path-info", "--json", path]).ok()).stdout),
    )[0];
  }

  /** Makes the store, if there is none. */
  verify() {
    return this.run("nix-store", ["--verify", "--check-contents"]).ok();
  }
}
