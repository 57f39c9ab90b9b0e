import { UNUSED, type Workload } from "../../provisioner/index.ts";
import { stateDir } from "../../relay/index.ts";
import { type Demand, FileDocuments, printable } from "../../scheduler/index.ts";
import { loadConfig } from "../config/load.ts";
import { ask } from "../control.ts";
import { localSystem, nixSettings } from "../installed-nix.ts";
import { type PlanReport, planReport } from "../reports/plan.ts";
import { Provisioning } from "../service/provisioning.ts";
import { printJson } from "../table.ts";

interface Options {
  readonly config?: string;
  readonly queued?: number;
  readonly system?: string;
  readonly feature?: string[];
  readonly json?: boolean;
}

const EMPTY_QUEUE: Workload = {
  pollMs: 0,
  settleMs: 0,
  observe: async () => ({ demand: [], usage: () => UNUSED }),
  publish: async () => {},
};

export async function plan({ config, queued, system, feature: features = [], json }: Options): Promise<number> {
  const supposed: Demand[] = queued
    ? [{ needs: { system: system ?? localSystem(nixSettings()), features }, count: queued, poolsOnly: true, avoid: [] }]
    : [];
  const report = (config === undefined && (await ask("plan", supposed))) || (await planAlone(config, supposed));
  if (json) printJson(report);
  else console.log(printable(report.pools.map(describe).join("\n\n") || "No pools are configured."));
  return 0;
}

async function planAlone(config: string | undefined, supposed: readonly Demand[]): Promise<PlanReport> {
  const provisioning = new Provisioning(loadConfig(config));
  await provisioning.open(new FileDocuments(stateDir()), EMPTY_QUEUE);
  for (const provisioner of provisioning.provisioners.values()) await provisioner.look();
  return planReport(provisioning, supposed);
}

function describe({ name, waiting, running, wanted, problem, instances, steps }: PlanReport["pools"][number]): string {
  const surplus = instances.filter(({ state }) => state === "ready" || state === "booting").length - wanted;
  const idle = surplus > 0 ? `${surplus} would be removed once idle for the grace period` : "nothing to do";
  return [
    `${name}: ${waiting} waiting, ${running} running, wants ${wanted} machines`,
    ...(problem ? [`cannot launch: ${problem}`] : []),
    ...instances.map(({ id = "(no id yet)", state, note }) => `${id} is ${state}${note ? `: ${note}` : ""}`),
    ...steps.map(({ action, count, instance, reason }) => `would ${action} ${instance ?? count}: ${reason}`),
    ...(steps.length === 0 ? [idle] : []),
  ].join("\n  ");
}
