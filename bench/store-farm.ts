import { startGateway } from "../test/farm/gateway.ts";
import { SYSTEM } from "../test/farm/ssh-builder.ts";
import { median, timings } from "./report.ts";
import { isChosen, runCount } from "./settings.ts";

/**
 * Owns some builders, two remote stores in front of them (Drover's gateway, and a plain Nix host
 * with `builders` and `max-jobs = 0`), and a client that has nothing but Nix.
 */
export class StoreFarm {
  /** The proxies that the options ask for, by the name of the host behind each. */
  links = {};

  constructor(lab) {
    this.lab = lab;
  }

  /**
   * `features` has the features of each builder by name. `clientRoundTripMs` and
   * `builderRoundTripMs` put proxies before the stores and before the builders, even when they are
   * 0. `conf` is more nix.conf for both stores.
   */
  static async start(lab, options = {}) {
    const { builders = ["a"], jobs = 1, features = {}, conf = "" } = options;
    const { clientRoundTripMs, builderRoundTripMs } = options;
    const farm = Object.assign(new StoreFarm(lab), { conf });
    const [hosts, gateway, plain] = await Promise.all([
      lab.builders(...builders),
      startGateway(lab, "ci"),
      lab.builder("plain", { conf: `builders = @${lab.dir}/machines\nmax-jobs = 0\n${conf}` }),
    ]);
    const aliases = await Promise.all([
      ...hosts.map((host) => farm.#alias(host, host.name, builderRoundTripMs)),
      ...[gateway.sshd, plain].map((host) => farm.#alias(host, host.name, clientRoundTripMs)),
      farm.#alias(hosts[0], "direct", clientRoundTripMs),
    ]);
    lab.alias(aliases);
    const line = (name) => `ssh://${name} ${SYSTEM} ${lab.key} ${jobs} 1 ${features[name] ?? "-"}`;
    lab.write("machines", builders.map(line).join("\n"));

    const remote = (store) => ({
      store,
      args: ["--store", store, "--eval-store", lab.client.store],
    });
    const hook = ["--max-jobs", "0", "--builders", line("direct")];
    farm.builders = hosts;
    farm.contenders = {
      drover: { label: "Drover", ...remote(gateway.storeOf("ci")) },
      plain: { label: "plain Nix host", ...remote("ssh-ng://plain") },
      stock: { label: "stock hook", args: hook },
      local: { label: "local build", args: ["--max-jobs", "1"] },
    };
    await farm.restartScheduler();
    return farm;
  }

  /** `gateway` is TOML for the table of that name. */
  async restartScheduler(gateway = "") {
    await this.scheduler?.destroy();
    const toml = `builders = "@${this.lab.dir}/machines"\n[gateway]\n${gateway}`;
    this.scheduler = await this.lab.serve(toml, { NIX_CONFIG: this.conf });
  }

  /** Writes fresh .drv files for `body` into `store`, and returns those of the targets. */
  async instantiate(body, store = this.lab.client.store) {
    const file = this.lab.write("work.nix", this.lab.expression(body));
    return (await this.lab.client.run("nix-instantiate", ["--store", store, file]).ok()).lines;
  }

  /** Starts `nix build` for .drv files that exist already, so that nothing is evaluated. */
  startBuild(drvPaths, args) {
    // Given a .drv's path as an argument, Nix 2.8 would look for it in the remote store.
    const stub = (path) =>
      `{ type = "derivation"; name = "target"; outputName = "out"; drvPath = "${path}"; }`;
    const file = this.lab.write("targets.nix", `[ ${drvPaths.map(stub).join("\n")} ]`);
    return this.lab.client.run("nix", ["build", "--no-link", "--file", file, ...args]);
  }

  /** Seconds that a contender takes to build the .drv files. */
  build(name, drvPaths) {
    return secondsOf(() => this.startBuild(drvPaths, this.contenders[name].args));
  }

  upload(name, drvPaths) {
    const args = ["copy", "--derivation", "--to", this.contenders[name].store, ...drvPaths];
    return this.lab.client.run("nix", args).ok();
  }

  /** Seconds that a command takes which connects to a contender's store and asks for nothing. */
  async connect(name) {
    const args = ["store", "ping", "--store", this.contenders[name].store];
    const times = [];
    while (times.length < 3) times.push(await secondsOf(() => this.lab.client.run("nix", args)));
    return median(times);
  }

  /**
   * Creates the stores and puts busybox in them. Returns those of the names that CONTENDERS has.
   */
  async warmUp(names) {
    const chosen = names.filter(isChosen);
    const work = `many ${this.builders.length} (i: job "warm-\${i}" "sleep 0.2; echo > $out")`;
    for (const name of chosen) await this.build(name, await this.instantiate(work));
    return chosen;
  }

  /**
   * Calls `measure` with each contender's name in turn, and prints the seconds that it returns.
   * Returns the median of each.
   */
  async alternate(names, measure, usualRuns = 3) {
    const times = new Map(names.map((name) => [name, []]));
    for (let run = 0; run < runCount(usualRuns); run++) {
      for (const [name, each] of times) each.push(await measure(name));
    }
    for (const [name, each] of times) timings(this.contenders[name].label, each);
    return Object.fromEntries([...times].map(([name, each]) => [name, median(each)]));
  }

  /** `alternate` with fresh copies of the same work. */
  compare(names, work) {
    return this.alternate(names, async (name) => this.build(name, await this.instantiate(work)));
  }

  async #alias(host, name, roundTripMs) {
    if (roundTripMs !== undefined) this.links[name] = await this.lab.link(host, roundTripMs);
    return { name, port: (this.links[name] ?? host).port, publicKey: host.publicKey };
  }
}

/** Seconds until the process that `start` returns has succeeded. */
async function secondsOf(start) {
  const startedAt = performance.now();
  await start().ok();
  return (performance.now() - startedAt) / 1000;
}
