import { z } from "zod";
import type { Demand } from "../../scheduler/index.ts";
import type { Member } from "../member.ts";
import type { Observation } from "../workload.ts";

const count = z.number().min(0);

/** The C++ queue runner. It leaves out a table that is empty. */
const classic = z.object({
  status: z.literal("up"),
  machineTypes: z.record(z.string(), z.object({ runnable: count })).nullish(),
  machines: z.record(z.string(), z.object({ currentJobs: count, nrStepsDone: count.default(0) })).nullish(),
});

/** The Rust queue runner, whose builders dial in under their host names. */
const dialIn = z.object({
  queueRunner: z.object({
    queueStats: z.record(z.string(), z.object({ totalRunnable: count, activeRunnable: count })),
  }),
  machines: z.record(z.string(), z.object({ stats: z.object({ currentJobs: count, nrStepsDone: count.default(0) }) })),
});

interface Jobs {
  readonly currentJobs: number;
  readonly nrStepsDone: number;
}

/** Reads the status of either queue runner. */
export function parseHydraStatus(text: string, members: () => readonly Member[]): Observation {
  const json: unknown = JSON.parse(text);
  const modern = dialIn.safeParse(json).data;
  if (modern) {
    const waiting = Object.entries(modern.queueRunner.queueStats).map(([type, stats]) =>
      demandOf(type, stats.totalRunnable - stats.activeRunnable),
    );
    const machines = Object.entries(modern.machines).map(([name, { stats }]): [string, Jobs] => [name, stats]);
    // A builder chooses its own name. One of ours that is not recognised could be any busy stranger.
    const strangerBusy = machines.some(
      ([name, jobs]) => jobs.currentJobs > 0 && !members().some((member) => isNamed(member, name)),
    );
    return observation(waiting, machines, strangerBusy);
  }
  const old = classic.safeParse(json);
  if (!old.success)
    throw new Error(
      `Hydra's queue runner is not up, or this is not its status: ${z.prettifyError(old.error).replace(/\s+/g, " ")}`,
    );
  const waiting = Object.entries(old.data.machineTypes ?? {}).map(([type, { runnable }]) => demandOf(type, runnable));
  return observation(waiting, Object.entries(old.data.machines ?? {}), false);
}

function observation(demand: Demand[], machines: [string, Jobs][], unlistedMayBeBusy: boolean): Observation {
  return {
    demand: demand.filter((kind) => kind.count > 0),
    usage(member) {
      const entries = machines.filter(([name]) => isNamed(member, name)).map(([, jobs]) => jobs);
      const running = entries.reduce((sum, { currentJobs }) => sum + currentJobs, 0);
      const builds = entries.reduce((sum, { nrStepsDone }) => sum + nrStepsDone, running);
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
function demandOf(type: string, waiting: number): Demand {
  const [system = "", features = ""] = type.split(":");
  const needs = {
    system: system === "i686-linux" ? "x86_64-linux" : system,
    features: features.split(",").filter(Boolean),
  };
  return { needs, count: waiting, poolsOnly: false, avoid: [] };
}

/** `name` is a store URI, an ssh destination or a host name. */
function isNamed({ instance }: Member, name: string): boolean {
  const host = name.replace(/^[\w-]+:\/\/|[?].*$/g, "").replace(/^.*@|:\d+$/g, "");
  const { id, publicAddress, privateAddress, privateName } = instance ?? {};
  const labels = [id, privateName?.split(".")[0], privateAddress && `ip-${privateAddress.replaceAll(".", "-")}`];
  return host === publicAddress || host === privateAddress || labels.includes(host.split(".")[0]);
}
