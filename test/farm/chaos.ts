import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { seededRandom } from "../../bench/seeded-random.ts";
import { LEASE_MS } from "../../src/scheduler/detached/detached-pipes.ts";
import { readProc, signal } from "./process.ts";
import { remoteStore } from "./remote-store.ts";
import { linesOf, nothingIsLeft, replace, upTo } from "./restarts.ts";

/**
 * Three clients build random graphs, by a remote store and by the hook, while the links to the
 * builders are reset and the scheduler is killed and restarted.
 */
export async function chaos(lab, { seed, steps }) {
  const random = seededRandom(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const farm = await remoteStore(lab, { builders: ["a", "b"], gateway: 'gracePeriod = "15s"' });
  const links = await Promise.all(farm.hosts.map((host) => lab.link(host)));
  const lines = farm.hosts.map((host, index) =>
    host.line({ jobs: 2, port: links[index].port, scheme: ["ssh", "ssh-ng"][index] }),
  );
  const machines = lab.write("machines", lines.join("\n"));

  const counts = new Map();
  const graphOf = (client) => {
    const names = Array.from({ length: steps }, (_, step) => `${client}${step}`);
    const bindings = names.map((name, step) => {
      counts.set(name, 5 + Math.floor(random() * 20));
      const inputs = names.slice(0, step).filter(() => random() < 2 / step);
      return `${name} = talkingWith { lines = ${counts.get(name)}; inputs = [ ${inputs.join(" ")} ]; } "${name}";`;
    });
    return { names, body: `let ${bindings.join("\n")} in [ ${names.join(" ")} ]` };
  };
  const clients = ["ci", "ann", "hook"].map((client) => {
    const { names, body } = graphOf(client);
    const run =
      client === "hook"
        ? lab.build(body, `@${machines}`)
        : farm.build(body, { client, args: ["-L"] });
    return { client, names, run };
  });

  let { scheduler } = farm;
  const events = [];
  for (
    await sleep(1000);
    // A busy host may need longer than the time between two events to finish any build.
    events.length < 4 * steps && clients.some(({ run }) => run.code === undefined);
    await sleep(300 + random() * 1500)
  ) {
    const event = pick(["SIGKILL", "SIGUSR2", "reset", "cut"]);
    events.push(event);
    if (event === "reset") pick(links).reset()();
    else if (event === "cut") pick(links).cut();
    else scheduler = await replace(lab, scheduler, event);
  }

  for (const { client, names, run } of clients) {
    await run.ok();
    const outputs =
      client === "hook"
        ? run.lines.map((path) => lab.client.read(path))
        : (await run.outputs()).map(({ out }) => farm.view.read(out));
    const found = names.map((name) => [name, lab.starts(name).length, linesOf(name, run.stderr)]);
    const story = `seed ${seed}, after ${events}:\n${run.stderr.replace(/.* line \d+\n/g, "")}`;
    expect(found, story).toEqual(names.map((name) => [name, 1, upTo(counts.get(name))]));
    expect(outputs.map(Number).sort()).toEqual(names.map((name) => counts.get(name)).sort());
  }
  scheduler.child.kill("SIGTERM");
  await scheduler.ok();
  // sshd has yet to notice the links that were cut, and idle sessions end only then.
  for (const link of links) link.close();
  // A scheduler may be killed just as it lets an idle session go, which then waits for its lease.
  const isLease = (pid) => readProc(pid, "cmdline") === `sleep\0${LEASE_MS / 1000}\0`;
  signal(farm.hosts.flatMap((host) => host.detached).filter(isLease), "SIGTERM");
  await nothingIsLeft(lab, farm.hosts);
}
