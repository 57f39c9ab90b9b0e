import pLimit from "p-limit";
import { type Config, loadConfig, schedulerSettings } from "../../config/index.ts";
import {
  askNixSettings,
  nixBuilders,
  ownNix,
  readBuilders,
  startProblems,
} from "../../daemon/index.ts";
import type { Machine } from "../../machines/index.ts";
import { checkPools } from "../../provisioner/index.ts";
import { examine, printable } from "../../scheduler/index.ts";
import { PostgresBackend } from "../../state/index.ts";
import { systemClock } from "../../time/index.ts";
import { checkBuilds, serviceProblem } from "../build-check.ts";
import { cacheWarnings, checkCaches } from "../cache-check.ts";
import { describeCheck } from "../describe-check.ts";
import { offersGateway } from "../gateway-use.ts";
import { checkHook } from "../hook-check.ts";
import { judgeMachine, type MachineCheck } from "../machine-check.ts";
import { type CommonOptions, printJson } from "../output.ts";

const AT_ONCE = 32;
const NO_WAY_IN = "Nothing was built, because Nix does not use the hook and no gateway is set up.";

interface Options extends CommonOptions {
  readonly build?: boolean;
  readonly builders?: string;
}

export async function check(options: Options): Promise<number> {
  const config = loadConfig(options.config);
  const answer = await askNixSettings();
  const settings = "settings" in answer ? answer.settings : new Map<string, string>();
  const spec = options.builders ?? config.builders ?? nixBuilders(settings);
  const list = readBuilders(spec, settings);
  const gateway = offersGateway(config);
  // These come before the hook's check, which may start a scheduler.
  const refusals = await startProblems(config, systemClock);
  const noService = options.build ? await serviceProblem(gateway) : undefined;

  const machines = await checkMachines(list.machines, config);
  const isHookNeeded = !gateway && !config.hydra;
  const { callers, ...hook } = await checkHook(settings, isHookNeeded);
  const pools = await checkPools(config, systemClock);
  const warnings = [...list.warnings, ...pools.warnings, ...cacheWarnings(config)];
  for (const warning of warnings) console.error(`drover: warning: ${printable(warning)}`);
  const caches = await checkCaches(config, settings);
  const builds = options.build
    ? await checkBuilds({
        ways: gateway ? [...callers, "gateway"] : callers,
        builders: options.builders,
        machines: list.machines.filter((_, index) => machines[index]?.ok),
        pools: config.pools,
      })
    : [];

  const empty = machines.length + list.problems.length + config.pools.length === 0;
  const found = [
    answer.kind === "failed" && answer.problem,
    empty && `There are no machines in ${JSON.stringify(spec)}, and no pools.`,
    ...list.problems,
    ...pools.problems,
    ...caches.flatMap((cache) => cache.problems.map(({ message }) => message)),
    ...refusals,
    await databaseProblem(config.database),
    noService,
    options.build && builds.length === 0 && !config.hydra && NO_WAY_IN,
  ];
  const problems = [...new Set(found)].filter((problem) => typeof problem === "string");
  const ok = problems.length === 0 && [...machines, ...builds].every((each) => each.ok);
  const records = (messages: readonly string[]): object[] =>
    messages.map((message) => ({ message }));
  const report = { ok, hook, machines, caches, builds };
  if (options.json)
    printJson({ ...report, problems: records(problems), warnings: records(warnings) });
  else console.log(describeCheck({ ...report, problems }, isHookNeeded));
  return ok ? 0 : 1;
}

function checkMachines(machines: readonly Machine[], config: Config): Promise<MachineCheck[]> {
  return pLimit(AT_ONCE).map(machines, async (machine) =>
    judgeMachine(machine, await examine(machine, ownNix(), schedulerSettings(config))),
  );
}

/** Opens the database as a scheduler would, which also makes its tables. */
async function databaseProblem(url: string | undefined): Promise<string | undefined> {
  if (url === undefined) return undefined;
  const backend = new PostgresBackend(url, systemClock);
  try {
    await backend.drained();
    return undefined;
  } catch (error) {
    return `cannot use the database: ${(error as Error).message}`;
  } finally {
    await backend.close();
  }
}
