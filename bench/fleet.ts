import { DEFAULT_GRACE_PERIOD_MS } from "../src/provisioner/plan.ts";
import { poolWith, seeded } from "../test/ec2/simulation.ts";
import { figure, percentile, target, title } from "./report.ts";
import {
  BOOT_MS,
  buildDuration,
  HOUR,
  MINUTE,
  POOL,
  pushSize,
  pushTimes,
  replayDay,
  SECOND,
} from "./simulated-day.ts";

function burstyDay(seed) {
  const random = seeded(seed);
  const builds = [];
  for (const at of pushTimes(random))
    for (let left = pushSize(random); left > 0; left--)
      builds.push({ at, durationMs: buildDuration(random) });
  return builds;
}

/**
 * Every 5 minutes: one new machine if more are wanted, and removal of idle ones in the last 10
 * minutes of their hour.
 */
function hydraProvisioner(builds, pool) {
  const { maxMachines, runnablesPerMachine, maxJobs, gracePeriod = DEFAULT_GRACE_PERIOD_MS } = pool;
  const waits = [];
  let machines = [];
  let machineMs = 0;
  for (
    let now = 0, arrived = 0;
    waits.length < builds.length || machines.length > 0;
    now += SECOND
  ) {
    while (builds[arrived]?.at <= now) arrived++;
    for (const machine of machines) {
      machine.jobs = machine.jobs.filter((endsAt) => endsAt > now);
      while (
        now - machine.bornAt >= BOOT_MS &&
        machine.jobs.length < maxJobs &&
        waits.length < arrived
      ) {
        machine.jobs.push(now + builds[waits.length].durationMs);
        waits.push(now - builds[waits.length].at);
      }
      if (machine.jobs.length > 0) machine.usedAt = now;
    }
    machineMs += machines.length * SECOND;
    if (now % (5 * MINUTE) !== 0) continue;
    const wanted = Math.min(maxMachines, Math.ceil((arrived - waits.length) / runnablesPerMachine));
    if (machines.length < wanted) machines.push({ bornAt: now, usedAt: now, jobs: [] });
    const expired = machines.filter(
      ({ bornAt, usedAt }) => (now - bornAt) % HOUR >= 50 * MINUTE && now - usedAt >= gracePeriod,
    );
    machines = machines.filter(
      (machine) => !expired.slice(0, Math.max(0, machines.length - wanted)).includes(machine),
    );
  }
  return { waits, machineMs };
}

async function compare(days, pool) {
  title(
    `Simulated: ${days.length} bursty days, ${days.flat().length} builds, ` +
      `gracePeriod ${(pool.gracePeriod ?? DEFAULT_GRACE_PERIOD_MS) / MINUTE} min`,
  );
  const results = [];
  for (const [name, policy] of Object.entries({
    Drover: replayDay,
    "hydra-provisioner": hydraProvisioner,
  })) {
    const runs = [];
    for (const day of days) runs.push(await policy(day, pool));
    const [p50, p95] = [0.5, 0.95].map(
      (p) =>
        percentile(
          runs.flatMap(({ waits }) => waits),
          p,
        ) / SECOND,
    );
    const hours = runs.reduce((sum, { machineMs }) => sum + machineMs, 0) / HOUR / days.length;
    figure(name, `wait p50 ${p50} s, p95 ${p95} s; ${hours.toFixed(1)} machine-hours a day`);
    results.push({ p95, hours });
  }
  return { wait: results[0].p95 / results[1].p95, hours: results[0].hours / results[1].hours };
}

export async function fleet() {
  const days = [1, 2, 3, 4, 5].map(burstyDay);
  const { wait, hours } = await compare(days, poolWith(POOL));
  target("p95 wait, Drover / hydra-provisioner", wait, "<= 0.2");
  target("machine-hours, Drover / hydra-provisioner", hours, "<= 1");
  const patient = await compare(days, poolWith(`${POOL}\ngracePeriod = "5m"`));
  figure(
    "Drover / hydra-provisioner",
    `p95 wait ${patient.wait.toFixed(2)}, machine-hours ${patient.hours.toFixed(2)}`,
  );
}
