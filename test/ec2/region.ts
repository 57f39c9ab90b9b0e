import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { until } from "../farm/process.ts";
import { SshBuilder, SYSTEM, USER } from "../farm/ssh-builder.ts";
import { Ec2Model } from "./model.ts";
import { Ec2Server } from "./server.ts";

const EC2_DEFAULTS = { region: "us-east-1", image: "nixos/26.05", instanceTypes: ["c7i.large"] };

/** An inline TOML table differs from JSON only in its equals signs. */
const toml = (value) =>
  value?.constructor === Object
    ? `{ ${Object.entries(value).map(([key, each]) => `"${key}" = ${toml(each)}`)} }`
    : JSON.stringify(value);

/**
 * A local EC2 whose running instances are real builders, each on a loopback address. User data is
 * never run.
 */
export class Region {
  /** Set to change what an instance's console shows. */
  consoleOf = (fingerprint) => fingerprint;

  /** More lines for each instance's sshd_config. */
  sshd = "";

  static async start(lab, options) {
    const region = new Region();
    // Instances listen on other addresses. This keeps a second region from getting their port.
    const placeholder = createServer((socket) => socket.destroy());
    await once(placeholder.listen(0, "127.0.0.1"), "listening");
    lab.defer(() => placeholder.close());
    const sshPort = placeholder.address().port;
    Object.assign(region, { lab, model: new Ec2Model(options), sshPort });
    region.api = await new Ec2Server(region.model).start();
    region.model.onState = (instance) => {
      instance.turn = Promise.resolve(instance.turn).then(() => region.#follow(instance));
    };
    const timer = setInterval(() => region.model.advance(), 25);
    lab.defer(async () => {
      clearInterval(timer);
      region.api.close();
      await Promise.all(region.model.instances.map(({ turn }) => turn));
    });
    // Test builders share this machine's /run and its services.
    for (const program of ["systemctl", "cloud-init"]) lab.script(program, "exit 127");
    lab.script("touch", `echo "$@" >> ${lab.dir}/touched`);
    Object.assign(lab.places, region.api.env);
    return region;
  }

  /** A configuration with one pool. Each part is a table of keys. */
  config(pool = {}, ec2 = {}, top = {}) {
    const keys = (table) =>
      Object.entries(table)
        .flatMap(([key, value]) => (value === undefined ? [] : `${key} = ${toml(value)}\n`))
        .join("");
    const login = { sshKey: this.lab.key, sshUser: USER, sshPort: this.sshPort };
    return (
      keys({ fleet: "test", reconcile: "* * * * * *", ...top }) +
      `[pools.burst]\n${keys({ systems: [SYSTEM], gracePeriod: 0.5, ...login, ...pool })}` +
      `[pools.burst.ec2]\n${keys({ ...EC2_DEFAULTS, ...ec2 })}`
    );
  }

  get states() {
    return this.model.instances.map(({ state }) => state);
  }

  empty() {
    return until(
      () => `no instance to be left of ${this.states}`,
      () => this.model.alive.length === 0,
    );
  }

  async #follow(instance) {
    if (instance.builder?.sshd) await instance.builder.die();
    if (instance.state !== "running" || !instance.tags["drover:fleet"]) return;
    instance.builder ??= new SshBuilder(this.lab, instance.id, {
      port: this.sshPort,
      sshd: this.sshd,
      hostKeyFile: this.#keyFromUserData(instance),
    });
    instance.builder.address = instance.address;
    try {
      await instance.builder.start();
    } catch (error) {
      // The end of a test kills an sshd that is still starting.
      if (instance.builder.sshd?.code === "SIGKILL") return;
      throw error;
    }
    const fingerprint = execFileSync("ssh-keygen", ["-lf", `${instance.builder.hostKeyFile}.pub`], {
      encoding: "utf8",
    });
    instance.console =
      `-----BEGIN SSH HOST KEY FINGERPRINTS-----\r\n${this.consoleOf(fingerprint)}` +
      "-----END SSH HOST KEY FINGERPRINTS-----\r\n";
  }

  /** As NixOS does it: any line with a vertical bar is taken for part of the key. */
  #keyFromUserData({ id, userData = "" }) {
    const publicKey = /SSH_HOST_ED25519_KEY_PUB:(.*)/.exec(userData)?.[1];
    if (!publicKey) return this.hostKeyFile;
    const lines = userData.split("\n").filter((line) => line.includes("|"));
    const file = join(this.lab.dir, `${id}.key`);
    writeFileSync(
      file,
      `${lines.join("\n").replace("SSH_HOST_ED25519_KEY:", "").replaceAll("|", "\n")}\n`,
      {
        mode: 0o600,
      },
    );
    writeFileSync(`${file}.pub`, publicKey);
    return file;
  }
}
