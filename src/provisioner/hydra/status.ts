import { isIP } from "node:net";
import * as z from "zod";
import type { PoolMember } from "../pool-member.ts";
import type { Observation, PoolDemand } from "../workload.ts";

const count = z.number().min(0);

/** The C++ queue runner. It leaves out a table that is empty. */
const cppRunnerStatus = z.object({
  status: z.literal("up"),
  machineTypes: z.record(z.string(), z.object({ runnable: count })).nullish(),
  machines: z
    .record(z.string(), z.object({ currentJobs: count, nrStepsDone: count.default(0) }))
    .nullish(),
});

/** The Rust queue runner, whose builders connect to it and are listed by host name. */
const rustRunnerStatus = z.object({
  queueRunner: z.object({
    queueStats: z.record(z.string(), z.object({ totalRunnable: count, activeRunnable: count })),
  }),
  machines: z.record(
    z.string(),
    z.object({ stats: z.object({ currentJobs: count, nrStepsDone: count.default(0) }) }),
  ),
});

interface Jobs {
  readonly currentJobs: number;
  readonly nrStepsDone: number;
}

/**
 * Hydra adds this to the features of a step with `preferLocalBuild`. A machine need not support it.
 */
const LOCAL = "local";

/**
 * Reads the status of either queue runner. Hydra keeps its count of steps for an address after the
 * machine has gone, and EC2 recycles addresses. So `inheritedSteps` records what each member's
 * address had before the member was published.
 */
export function parseHydraStatus(
  text: string,
  members: () => readonly PoolMember[],
  inheritedSteps: WeakMap<PoolMember, number> = new WeakMap(),
): Observation {
  const json = parseJson(text);
  const rust = rustRunnerStatus.safeParse(json).data;
  if (rust) {
    const waiting = Object.entries(rust.queueRunner.queueStats).map(([type, stats]) =>
      demandOf(type, stats.totalRunnable - stats.activeRunnable),
    );
    const machines = Object.entries(rust.machines).map(([name, { stats }]): [string, Jobs] => [
      name,
      stats,
    ]);
    // A builder chooses its own name, so any busy builder with an unknown name may be one of ours.
    const ours = new Set(members().flatMap(namesOf));
    const unknownBuilderBusy = machines.some(
      ([name, jobs]) => jobs.currentJobs > 0 && !ours.has(hostOf(name)),
    );
    return observation(waiting, machines, unknownBuilderBusy, inheritedSteps);
  }
  const cpp = cppRunnerStatus.safeParse(json);
  if (!cpp.success)
    throw new Error(
      "Hydra's queue runner is not up, or this is not its status: " +
        `${z.prettifyError(cpp.error).replace(/\s+/g, " ")}`,
    );
  const waiting = Object.entries(cpp.data.machineTypes ?? {}).map(([type, { runnable }]) =>
    demandOf(type, runnable),
  );
  return observation(waiting, Object.entries(cpp.data.machines ?? {}), false, inheritedSteps);
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new Error(
      `Hydra's status is not JSON. It starts with ${JSON.stringify(text.slice(0, 60))}`,
    );
  }
}

function observation(
  demand: PoolDemand[],
  machines: [string, Jobs][],
  unlistedMayBeBusy: boolean,
  inheritedSteps: WeakMap<PoolMember, number>,
): Observation {
  const byHost = new Map<string, Jobs[]>();
  for (const [name, jobs] of machines) {
    const host = hostOf(name);
    byHost.set(host, [...(byHost.get(host) ?? []), jobs]);
  }
  return {
    demand: demand.filter((kind) => kind.count > 0),
    usage(member) {
      const entries = namesOf(member).flatMap((name) => byHost.get(name) ?? []);
      const running = entries.reduce((sum, { currentJobs }) => sum + currentJobs, 0);
      const done = entries.reduce((sum, { nrStepsDone }) => sum + nrStepsDone, 0);
      if (!member.served) inheritedSteps.set(member, done);
      // A count that has fallen means that the queue runner was restarted.
      if (done < (inheritedSteps.get(member) ?? 0)) inheritedSteps.delete(member);
      const builds = running + done - (inheritedSteps.get(member) ?? 0);
      return {
        running,
        busy: running > 0 || (entries.length === 0 && member.served && unlistedMayBeBusy),
        builds,
        failures: 0,
      };
    },
  };
}

/** `type` is "system" or "system:feature,feature". */
function demandOf(type: string, waiting: number): PoolDemand {
  const [system = "", list = ""] = type.split(":");
  const listed = list.split(",").filter(Boolean);
  const features = listed.filter((feature) => feature !== LOCAL);
  const needs = { system: system === "i686-linux" ? "x86_64-linux" : system, features };
  // These let in a pool that has only i686-linux, and one whose mandatory feature is "local".
  const alternatives = [
    { system, features },
    { system, features: listed },
    { system: needs.system, features: listed },
  ];
  return { needs, alternatives, count: waiting, poolsOnly: false, avoid: [] };
}

/**
 * Reduces a store URI, an ssh destination or a host name to an IP address or to the first label of
 * the name.
 */
function hostOf(name: string): string {
  const host = name.replace(/^[\w-]+:\/\/|[?].*$/g, "").replace(/^.*@|:\d+$/g, "");
  return isIP(host) ? host : (host.split(".")[0] ?? "");
}

/** Everything that `hostOf` may give for the member. */
function namesOf({ instance }: PoolMember): string[] {
  const { id, publicAddress, privateAddress, privateName } = instance ?? {};
  const labels = [
    id,
    privateName?.split(".")[0],
    privateAddress && `ip-${privateAddress.replaceAll(".", "-")}`,
  ];
  return [...new Set([publicAddress, privateAddress, ...labels])].flatMap((name) => name || []);
}
