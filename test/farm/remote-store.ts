import { existsSync } from "node:fs";
import { join } from "node:path";
import { startGateway } from "./gateway.ts";

export const floating = (attrs = "") =>
  `jobWith { __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; ${attrs} }`;

/** Makes a signing key, and returns its file and its public half. */
export async function signingKey(lab, name) {
  const [file, half] = [`${name}.sec`, `${name}.pub`].map((each) => join(lab.dir, each));
  await lab.client.run("nix-store", ["--generate-binary-cache-key", name, file, half]).ok();
  return { file, publicKey: (await lab.client.run("cat", [half]).ok()).stdout };
}

/**
 * Builders, a scheduler with a gateway, and a laptop that has nothing but Nix. The clients are
 * "ci", "ann" and the untrusted "guest". `gateway` is TOML for the table of that name.
 */
export async function remoteStore(lab, options = {}) {
  const { builders = ["a"], jobs = 1, gateway = "", config = "", env, laptop: host } = options;
  const [hosts, access] = await Promise.all([
    lab.builders(...builders),
    startGateway(lab, "ci", "ann", "guest"),
  ]);
  const lines = hosts.map((each) => each.line({ jobs, features: "ca-derivations" }));
  const machines = lab.write("machines", lines.join("\n"));
  const toml = `builders = "@${machines}"\n${config}\n[gateway]\n${gateway}`;
  const scheduler = await lab.serve(toml, env);
  const laptop = lab.host("laptop", host);
  const store = join(lab.places.DROVER_STATE_DIR, "gateway");
  const view = Object.assign(lab.host("view", { conf: `store = ${store}` }), { store });
  const ssh = (client, line) => access.sshFrom(laptop, client, line);
  const flags = (client, from = laptop, query = "") => [
    ...["--store", access.storeOf(client) + query, "--eval-store", from.store],
  ];
  /** Starts `nix build`. Its `outputs()` are those of each target, by name. */
  const build = (body, { client = "ci", salt, args = [], from = laptop, query } = {}) => {
    const expression = ["--impure", "--expr", lab.expression(body, salt)];
    const command = ["build", "--no-link", "--json", ...expression];
    const run = from.run("nix", [...command, ...flags(client, from, query), ...args]);
    run.outputs = async () => JSON.parse((await run.ok()).stdout).map(({ outputs }) => outputs);
    run.out = async () => (await run.outputs())[0].out;
    return run;
  };
  const graphs = async () => (await (await fetch(`${scheduler.url}/status.json`)).json()).graphs;
  /** The names of finished builds, in the order in which they ended. */
  const built = async () =>
    (await lab.json("builds", "--limit", "1000")).builds
      .filter(({ result }) => result === "built")
      .map(({ drvPath }) => /-(.*)\.drv/.exec(drvPath)[1])
      .reverse();
  const has = (host, path) => existsSync(host.real(path));
  return { ...access, hosts, scheduler, laptop, view, flags, ssh, build, graphs, built, has };
}

/** The expression of a held build that depends on the given expressions. */
export const heldAfter = (name, ...inputs) =>
  `(heldWith { inputs = [ ${inputs.join(" ")} ]; } "${name}")`;
