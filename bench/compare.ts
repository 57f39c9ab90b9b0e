import { existsSync } from "node:fs";
import { HOOK } from "../test/farm/lab.ts";
import { until } from "../test/farm/process.ts";
import { SYSTEM } from "../test/farm/ssh-builder.ts";
import { median, timings } from "./report.ts";
import { isChosen, runCount } from "./settings.ts";

const CONTENDERS = {
  drover: { label: "Drover", hook: HOOK },
  openssh: { label: "Drover over OpenSSH", hook: HOOK, suffix: "-openssh" },
  node: { label: "Drover, TypeScript relay", hook: HOOK, env: { DROVER_RELAY: "node" } },
  stock: { label: "stock hook" },
  master: { label: "stock hook, ControlMaster", suffix: "-master" },
  local: { label: "local build" },
};

/**
 * Gives each host an ssh alias, since older Nix cannot name a port, one with a running
 * ControlMaster, and one that ssh2 cannot serve.
 */
export async function alias(lab, hosts) {
  const entry = ({ name, port }) =>
    `Host ${name} ${name}-master ${name}-openssh\nHostName 127.0.0.1\nPort ${port}\nIdentityFile ${lab.key}\n` +
    `Host ${name}-master\nControlPath ${lab.dir}/${name}.master\nHost ${name}-openssh\nAddressFamily inet\n`;
  lab.sshConfig(hosts.map(entry).join(""));
  lab.write(
    "known_hosts",
    hosts.map(({ port, publicKey }) => `[127.0.0.1]:${port} ${publicKey}\n`).join(""),
  );
  for (const { name } of hosts) {
    lab.client.run("ssh", ["-MN", `${name}-master`]);
    await until("a ControlMaster", () => existsSync(`${lab.dir}/${name}.master`));
  }
}

async function instantiate(lab, body, salt) {
  return (await lab.client.run("nix-instantiate", ["-E", lab.expression(body, salt)]).ok()).lines;
}

/** Seconds that `nix-store --realise` takes. */
async function realise(lab, drvs, { builders = "", maxJobs = 0, hook, env }) {
  const args = ["--realise", ...drvs, "--max-jobs", String(maxJobs), "--builders", builders];
  const startedAt = performance.now();
  await lab.client
    .run("nix-store", [...args, ...(hook ? ["--option", "build-hook", hook] : [])], {
      ...lab.places,
      ...env,
    })
    .ok();
  return (performance.now() - startedAt) / 1000;
}

/**
 * Times fresh copies of the same work with each entrant in turn, after one build to warm up.
 * Returns the median seconds of each.
 */
export async function alternate(lab, candidates, { work, before, after, runs = 3 }) {
  const times = Object.fromEntries(Object.keys(candidates).map((name) => [name, []]));
  for (const options of Object.values(candidates))
    await realise(lab, await instantiate(lab, `where "warm"`), options);
  for (let run = 0; run < runCount(runs); run++) {
    for (const [name, options] of Object.entries(candidates)) {
      const salt = `${Math.random()}`;
      if (before) await realise(lab, await instantiate(lab, before, salt), { maxJobs: 1 });
      times[name].push(await realise(lab, await instantiate(lab, work, salt), options));
      await after?.();
    }
  }
  for (const [name, each] of Object.entries(times)) timings(candidates[name].label ?? name, each);
  return Object.fromEntries(Object.entries(times).map(([name, each]) => [name, median(each)]));
}

/** `alternate` among the named contenders, on the same hosts. */
export async function compare(
  lab,
  contenders,
  { hosts, jobs = 1, maxJobs = 0, localJobs = 1, ...work },
) {
  const candidate = (name) => {
    const { suffix = "", ...rest } = CONTENDERS[name];
    const builders = hosts
      .map((host) => `ssh://${host.name}${suffix} ${SYSTEM} - ${jobs}`)
      .join(";");
    return [
      name,
      name === "local" ? { ...rest, maxJobs: localJobs } : { ...rest, builders, maxJobs },
    ];
  };
  // Creates every builder's store, and puts busybox in it.
  for (const { name } of hosts)
    await realise(lab, await instantiate(lab, `where "warm"`), {
      builders: `${name} ${SYSTEM}`,
      hook: HOOK,
    });
  const chosen = contenders.filter(isChosen);
  return alternate(lab, Object.fromEntries(chosen.map(candidate)), work);
}
