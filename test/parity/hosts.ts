import { readFileSync } from "node:fs";
import { join } from "node:path";
import { startGateway } from "../farm/gateway.ts";
import { signingKey } from "../farm/remote-store.ts";
import { SYSTEM, USER } from "../farm/ssh-builder.ts";

/** One of the two servers, with a laptop that talks to it. */
class Side {
  constructor(lab, parts) {
    Object.assign(this, { lab, ...parts });
  }

  /** The flags that make a command build on the server. */
  get remote() {
    return ["--store", this.store, ...(this.evalStore ? ["--eval-store", "auto"] : [])];
  }

  /** The flags for an expression. `logged` in it makes a build that says where it ran. */
  expr(body) {
    const logged = `logged = attrs: name: script: jobWith attrs name "cat /whoami >> /gate/\${name}.started; \${script}";`;
    const floating = `floating = { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; };`;
    return ["--impure", "--expr", this.lab.expression(`let ${logged} ${floating} in ${body}`, "s")];
  }

  /** Runs one of Nix's programs on the laptop, and notes what can be compared of it. */
  async run(program, ...args) {
    const run = await this.laptop.run(program, args.flat()).done;
    this.seen.push({
      code: run.code,
      stdout: comparable(run.stdout.replaceAll(this.store, "SERVER")),
    });
    this.stderr += run.stderr;
    return run;
  }

  nix(...args) {
    return this.run("nix", ...args);
  }

  build(body, ...flags) {
    return this.nix("build", "--no-link", "--json", this.remote, this.expr(body), ...flags);
  }

  /** Builds on the server, and returns the first output's path. */
  async out(body) {
    return JSON.parse((await this.build(body)).stdout || "[]")[0]?.outputs.out ?? "/missing";
  }

  /** Builds on the laptop. */
  async local(body) {
    return (await this.laptop.run("nix-build", ["--no-out-link", ...this.expr(body)]).ok())
      .lines[0];
  }

  /** Notes how often the last command's standard error has each of the patterns. */
  count({ stderr }, ...patterns) {
    this.seen.push(patterns.map((pattern) => stderr.match(new RegExp(pattern, "g"))?.length ?? 0));
  }

  /** Runs one entry of the list. Returns what it saw, and which builds ran for it. */
  async observe(command) {
    Object.assign(this, { seen: [], stderr: "" });
    const ran = () =>
      this.lab.allStarted.flatMap((name) =>
        this.lab.starts(name).flatMap((on) => (this.builders.includes(on) ? name : [])),
      );
    const before = ran();
    await command(this);
    const built = ran();
    for (const name of before) built.splice(built.indexOf(name), 1);
    return { seen: this.seen, built: built.sort() };
  }
}

/**
 * Times differ, so only their presence is compared. Signatures are reduced to their keys' names.
 */
function comparable(text) {
  return text
    .replace(/"(startTime|stopTime|registrationTime)": ?[1-9]\d*/g, '"$1":true')
    .replace(/"(\w+):[\w+/]{86}=="/g, '"$1"');
}

/**
 * A plain Nix host and a gateway with the same nix.conf, each with two builders of the same kind.
 * The builders are not shared, since the second server would find the outputs there.
 */
export async function twoServers(lab, { client, scheme, evalStore, ca, conf = "" }) {
  const key = await signingKey(lab, "team");
  const builders = await lab.builders("plain1", "plain2", "farm1", "farm2");
  const machines = (prefix) =>
    builders
      .filter(({ name }) => name.startsWith(prefix))
      .map(({ name }) => `ssh://${USER}@${name} ${SYSTEM} ${lab.key} 1 1 ca-derivations`)
      .join(";");
  const cache = `file://${lab.dir}/cache`;
  const confWith = (prefix) =>
    `builders = ${machines(prefix)}\nmax-jobs = 1\ntrusted-public-keys = ${key.publicKey}\nsubstituters = ${cache}\n` +
    `build-poll-interval = 1\nextra-experimental-features = daemon-trust-override\n${conf}`;
  const authorized = `command="nix-daemon --stdio --force-untrusted" ${readFileSync(`${lab.key}.pub`)}`;
  const plain = await lab.builder("plain", {
    conf: confWith("plain"),
    ...(client === "guest" && { authorizedKeys: lab.write("guest.keys", authorized) }),
  });
  const gateway = await startGateway(lab, client);
  lab.alias([...builders, plain, gateway.sshd]);
  // The gateway knows its clients by their keys, so it must not be offered the builders' key.
  lab.write(
    "ssh_config",
    `Host gateway\nIdentitiesOnly yes\n${readFileSync(join(lab.dir, "ssh_config"))}`,
  );
  const scheduler = await lab.serve("", {}, lab.host("farm", { conf: confWith("farm") }));

  const features = `experimental-features = nix-command flakes ${ca ? "ca-derivations" : ""}`;
  const side = (name, store) => {
    const laptop = lab.host(`${name}-laptop`, {
      conf: `${features}\ntrusted-public-keys = ${key.publicKey}`,
    });
    const own = builders.map((each) => each.name).filter((each) => each.startsWith(name));
    return new Side(lab, { laptop, store, evalStore, builders: [...own, name], key, cache });
  };
  return {
    scheduler,
    plain: side("plain", `${scheme}://${USER}@plain`),
    farm: side("farm", gateway.storeOf(client).replace("ssh-ng", scheme)),
    /** A Nix that fills the cache, from which both servers substitute. */
    author: new Side(lab, {
      laptop: lab.host("author", { conf: `secret-key-files = ${key.file}` }),
      cache,
    }),
  };
}
