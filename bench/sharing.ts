import { join } from "node:path";
import { startGateway } from "../test/farm/gateway.ts";
import { HOOK, ROOT } from "../test/farm/lab.ts";
import { joinCluster, Postgres } from "../test/farm/postgres.ts";
import { family, readProc, until } from "../test/farm/process.ts";
import { SYSTEM } from "../test/farm/ssh-builder.ts";
import { alternate } from "./compare.ts";
import { pss } from "./footprint.ts";
import { figure, median, target, title } from "./report.ts";

export async function gateway(lab) {
  const [builder, { ci, sshd }] = await Promise.all([lab.builder("a"), startGateway(lab, "ci")]);
  const scheduler = await lab.serve(`builders = "${builder.line({ jobs: 4 })}"`);
  const hosts = [sshd, builder];
  lab.sshConfig(
    hosts.map(({ name, port }) => `Host ${name}\nHostName 127.0.0.1\nPort ${port}\n`).join(""),
  );
  lab.write(
    "known_hosts",
    hosts.map(({ port, publicKey }) => `[127.0.0.1]:${port} ${publicKey}\n`).join(""),
  );

  title("40 dependent no-op builds by a stock client over ssh-ng");
  const candidates = {
    "through the gateway": { builders: ci() },
    "straight to the builder": { builders: `ssh-ng://a ${SYSTEM} ${lab.key}` },
  };
  const [through, straight] = Object.values(await alternate(lab, candidates, { work: "chain 40" }));
  target("gateway / straight", through / straight, "<= 1.25");

  title("50 gateway connections at once");
  const build = lab.build(`many 50 (i: held "x\${i}")`, ci(), { hook: null });
  await until("50 builds", async () => (await lab.json("status")).builds.length === 50, 120_000);
  const relays = family(sshd.sshd.pid).filter((pid) =>
    readProc(pid, "cmdline").includes("gateway"),
  );
  const total = (pids) => pids.reduce((sum, pid) => sum + pss(pid), 0);
  figure("PSS of each drover gateway", `${(total(relays) / 50).toFixed(1)} MB`);
  figure(
    "PSS of the scheduler with its Nix processes",
    `${total(family(scheduler.pid)).toFixed(0)} MB`,
  );
  lab.release();
  await build.ok();
}

export async function cluster(lab) {
  const [builder, { url }] = await Promise.all([
    lab.builder("a"),
    Postgres.start(lab),
    lab.serve(),
  ]);
  const schedulers = [
    await joinCluster(lab, "s0", `database = "${url}"`),
    await joinCluster(lab, "s1", `database = "${url}"`),
  ];

  title("40 dependent no-op builds");
  const embedded = { builders: builder.line(), hook: HOOK };
  const candidates = { PostgreSQL: { ...embedded, env: schedulers[0].env }, embedded };
  const times = await alternate(lab, candidates, { work: "chain 40" });
  target("PostgreSQL / embedded", times.PostgreSQL / times.embedded, "<= 1.3");

  title("Two schedulers taking turns at one slot");
  await Promise.all(
    schedulers.map((scheduler) =>
      scheduler
        .build(`many 40 (i: job "turn-\${i}" "sleep 0.1; echo > $out")`, builder.line())
        .ok(),
    ),
  );
  const statuses = await Promise.all(
    schedulers.map(async (scheduler) => (await fetch(`${scheduler.url}/status.json`)).json()),
  );
  const turns = statuses
    .flatMap(({ recent }, owner) =>
      recent
        .filter(({ name }) => name.startsWith("turn"))
        .map(({ spans }) => ({ owner, start: spans[1].start, end: spans[2].end })),
    )
    .sort((a, b) => a.start - b.start);
  const gaps = turns
    .slice(1)
    .flatMap((turn, n) => (turn.owner === turns[n].owner ? [] : turn.start - turns[n].end));
  target(`median of ${gaps.length} handovers`, median(gaps), "<= 50", " ms");

  title("10 schedulers leasing and freeing the slots of 100 machines for 5 s");
  const args = [
    "--import",
    import.meta.resolve("tsx"),
    join(ROOT, "bench/lease-loop.ts"),
    url,
    "5",
  ];
  const loops = Array.from({ length: 10 }, () => lab.client.run("node", args));
  await Promise.all(loops.map((loop) => loop.says(/ready/)));
  for (const loop of loops) loop.child.kill("SIGUSR2");
  const counts = await Promise.all(loops.map(async (loop) => Number((await loop.ok()).stdout)));
  target("leases a second", counts.reduce((sum, count) => sum + count) / 5, ">= 500");
}
