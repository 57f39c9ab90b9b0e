import { randomBytes } from "node:crypto";
import { rmSync } from "node:fs";
import { alias, compare } from "./compare.ts";
import { figure, target, title } from "./report.ts";

const SLEEPERS = `many 40 (i: job "sleep-\${i}" "sleep 1; echo > $out")`;
const HALF_GIB = `job "huge" "dd if=/gate/random of=$out bs=1M"`;
const ROUND_TRIP_MS = 50;

async function farm(lab, ...names) {
  const [hosts] = await Promise.all([lab.builders(...names), lab.serve()]);
  await alias(lab, hosts);
  return hosts;
}

export async function chain(lab) {
  title("40 dependent no-op builds");
  const hosts = await farm(lab, "a");
  const times = await compare(lab, ["drover", "openssh", "node", "stock", "master", "local"], {
    work: "chain 40",
    hosts,
    runs: 9,
  });
  target("stock / Drover", times.stock / times.drover, ">= 8");
  target("ControlMaster / Drover", times.master / times.drover, ">= 3");
  target("Drover / local", times.drover / times.local, "<= 1.8");
}

export async function parallel(lab) {
  title("40 one-second builds on 4 x 2 slots");
  const hosts = await farm(lab, "a", "b", "c", "d");
  const times = await compare(lab, ["drover", "openssh", "node", "stock", "master", "local"], {
    work: SLEEPERS,
    hosts,
    jobs: 2,
    localJobs: 8,
  });
  target("Drover / local -j8", times.drover / times.local, "<= 1.05");
  target("Drover over OpenSSH / local -j8", times.openssh / times.local, "<= 1.05");
}

export async function mixed(lab) {
  title("40 one-second builds on 2 local + 2 remote slots");
  const times = await compare(lab, ["drover", "node", "stock"], {
    work: SLEEPERS,
    hosts: await farm(lab, "a"),
    jobs: 2,
    maxJobs: 2,
  });
  target("Drover / the ideal 10 s", times.drover / 10, "<= 1.25");
}

export async function bulk(lab) {
  const hosts = await farm(lab, "a");
  lab.write("gate/random", randomBytes(512 * 2 ** 20));
  const after = () => {
    for (const host of [lab.client, ...hosts])
      for (const name of host.list(/-huge$/)) rmSync(host.real(name));
  };
  const input = { before: HALF_GIB, work: `job "reader" "echo > $out; : \${${HALF_GIB}}"` };
  for (const [name, work] of Object.entries({ output: { work: HALF_GIB }, input })) {
    title(`512 MiB of random bytes as ${name}`);
    const times = await compare(lab, ["drover", "openssh", "stock"], { ...work, hosts, after });
    target("Drover / stock", times.drover / times.stock, "<= 0.85");
    target("Drover over OpenSSH / stock", times.openssh / times.stock, "<= 0.85");
  }
}

export async function latency(lab) {
  const [builder] = await Promise.all([lab.builder("a"), lab.serve()]);
  const { port } = await lab.link(builder, ROUND_TRIP_MS);
  const hosts = [{ ...builder, name: "far", port }, builder];
  await alias(lab, hosts);
  const closure = (count) =>
    `jobWith { inputs = many ${count} (i: builtins.toFile "small-\${i}" salt); } "top" "echo > $out"`;
  const salted = (count) => `let salt = (where "x").salt; in ${closure(count)}`;

  title(`A closure of 1,000 small paths, ${ROUND_TRIP_MS} ms away`);
  const far = await compare(lab, ["drover", "stock"], { work: salted(1000), hosts: [hosts[0]] });
  target("stock / Drover", far.stock / far.drover, ">= 1");
  for (const count of [10, 1000]) {
    title(`A closure of ${count} small paths, ${ROUND_TRIP_MS} ms away and then without delay`);
    const time = async (host) =>
      (await compare(lab, ["drover"], { work: salted(count), hosts: [host] })).drover;
    figure(
      "round trips, from the difference",
      Math.round((((await time(hosts[0])) - (await time(builder))) * 1000) / ROUND_TRIP_MS),
    );
  }

  title(`40 dependent no-op builds, ${ROUND_TRIP_MS} ms away`);
  const times = await compare(lab, ["drover", "stock"], { work: "chain 40", hosts: [hosts[0]] });
  target("stock / Drover", times.stock / times.drover, ">= 4");
}

export async function burst(lab) {
  title("1,000 ready no-op builds on 4 x 2 slots under ulimit -Sn 1024");
  const lines = (await farm(lab, "a", "b", "c", "d")).map((host) => host.line({ jobs: 2 }));
  const via = ["sh", "-c", 'ulimit -Sn 1024 && exec "$@"', "-"];
  const work = `many 1000 (i: where "x\${i}")`;
  const seconds = async (...args) => {
    const startedAt = performance.now();
    await lab.build(work, ...args).ok();
    return (performance.now() - startedAt) / 1000;
  };
  const drover = await seconds(lines, { via });
  target("Drover", drover, "<= 60", " s");
  figure(
    "Drover / local -j8",
    (drover / (await seconds([], { hook: null, maxJobs: 8 }))).toFixed(2),
  );
}
