import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";

/** A machine's Nix: a chroot store, a nix.conf and a home, all within one directory. */
export class NixHost {
  constructor(lab, name, { nix = lab.nix, conf = "" } = {}) {
    this.lab = lab;
    this.name = name;
    this.dir = join(lab.dir, name);
    this.store = join(this.dir, "store");
    mkdirSync(this.store, { recursive: true });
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
      `store = ${this.store}`,
      conf,
    ];
    writeFileSync(join(this.dir, "nix.conf"), `${settings.join("\n")}\n`);
    this.env = {
      PATH: [lab.bin, nix, "/usr/bin", "/bin"].filter(Boolean).join(":"),
      HOME: this.dir,
      TMPDIR: lab.tmp,
      NIX_CONF_DIR: this.dir,
    };
  }

  run(program, args, env = {}) {
    return this.lab.spawn(program, args, { ...this.env, ...env });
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

  verify() {
    return this.run("nix-store", ["--verify", "--check-contents"]).ok();
  }
}
