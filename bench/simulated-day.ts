import { Simulation, seeded } from "../test/ec2/simulation.ts";

export const SECOND = 1000;
export const MINUTE = 60_000;
export const HOUR = 3_600_000;
export const BOOT_MS = 60 * SECOND;
export const POOL = "maxMachines = 20\nmaxJobs = 4";

/** A push comes every 25 minutes on average in working hours, and every 3 hours otherwise. */
export function* pushTimes(random) {
  for (let at = 0; at < 24 * HOUR; at += SECOND)
    if (random() < SECOND / (at >= 8 * HOUR && at < 18 * HOUR ? 25 * MINUTE : 3 * HOUR)) yield at;
}

/** From 4 to 80, as often below 18 as above. */
export const pushSize = (random) => Math.floor(4 * 20 ** random());

/** From 30 s to 15 minutes, as often below 164 s as above. */
export const buildDuration = (random) => 30 * SECOND * 30 ** random();

/** Replays builds, in the order of their `at`, under the real provisioner. */
export async function replayDay(builds, pool) {
  const lag = () => 2 * SECOND;
  const simulation = new Simulation({ pool, random: seeded(1), bootMs: BOOT_MS, lag });
  const submitted = new Map();
  let machineMs = 0;
  let buildingMs = 0;
  for (
    let now = 0;
    simulation.finished.length < builds.length || simulation.model.alive.length > 0;
    now += SECOND
  ) {
    // Nothing happens between the end of the last machine and the next push.
    if (simulation.finished.length === submitted.size && simulation.model.alive.length === 0) {
      const idleMs = builds[submitted.size].at - now;
      simulation.now += idleMs;
      now += idleMs;
    }
    while (builds[submitted.size]?.at <= now) {
      const build = builds[submitted.size];
      const inputs = build.inputs?.map((input) => submitted.get(input));
      submitted.set(build, simulation.submit(build.durationMs, { ...build, inputs }));
    }
    await simulation.step(SECOND);
    machineMs += simulation.model.alive.length * SECOND;
    buildingMs += new Set(simulation.running.map(({ on }) => on)).size * SECOND;
  }
  const waits = simulation.finished.map(({ startedAt, submittedAt }) => startedAt - submittedAt);
  return { waits, machineMs, buildingMs };
}
