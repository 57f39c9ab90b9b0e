import {
  type Config,
  loadConfig,
  readGatewayKey,
  readProvenanceKey,
  schedulerSettings,
} from "../../config/index.ts";
import { nixBuilders, nixSettings, ownNix, readBuilders } from "../../daemon/index.ts";
import { storeDirFromEnv } from "../../nix/index.ts";
import { checkPools } from "../../provisioner/index.ts";
import { examine, printable } from "../../scheduler/index.ts";
import { PostgresBackend } from "../../state/index.ts";
import { systemClock } from "../../time/index.ts";
import { type CacheCheck, checkCaches } from "../cache-check.ts";
import { checkHook, type HookCheck } from "../hook-check.ts";
import { judgeMachine, type MachineCheck } from "../machine-check.ts";
import { paint, printJson, table } from "../output.ts";

const AT_ONCE = 32;

export async function check(options: {
  builders?: string;
  config?: string;
  json?: boolean;
}): Promise<number> {
  const [config, settings] = [loadConfig(options.config), nixSettings()];
  const spec = options.builders ?? config.builders ?? nixBuilders(settings);
  const list = readBuilders(spec, settings);
  const machines: MachineCheck[] = [];
  for (let done = 0; done < list.machines.length; done += AT_ONCE) {
    const checks = list.machines
      .slice(done, done + AT_ONCE)
      .map(async (machine) =>
        judgeMachine(machine, await examine(machine, ownNix(), schedulerSettings(config))),
      );
    machines.push(...(await Promise.all(checks)));
  }
  const hook = checkHook(settings);
  const empty = machines.length + list.problems.length + config.pools.length === 0;
  const pools = await checkPools(config, systemClock);
  const warnings = [...list.warnings, ...pools.warnings];
  for (const warning of warnings) console.error(`drover: warning: ${printable(warning)}`);
  const caches = await checkCaches(config, storeDirFromEnv());
  const problems = [
    ...(empty ? [`There are no machines in ${JSON.stringify(spec)}, and no pools.`] : []),
    ...list.problems,
    ...pools.problems,
    ...keyProblems(config),
    ...caches.flatMap((cache) => cache.problems.map(({ message }) => message)),
    ...(await databaseProblems(config.database)),
  ];
  const ok = problems.length === 0 && machines.every((machine) => machine.ok);
  const records = (messages: readonly string[]): object[] =>
    messages.map((message) => ({ message }));
  if (options.json)
    printJson({
      ok,
      hook,
      machines,
      caches,
      problems: records(problems),
      warnings: records(warnings),
    });
  else console.log(describe(machines, caches, problems, hook));
  return ok ? 0 : 1;
}

function keyProblems(config: Config): string[] {
  return [readGatewayKey, readProvenanceKey].flatMap((read) => {
    try {
      read(config);
      return [];
    } catch (error) {
      return [(error as Error).message];
    }
  });
}

/** Opens the database as a scheduler would, which also makes its tables. */
async function databaseProblems(url: string | undefined): Promise<string[]> {
  if (url === undefined) return [];
  const backend = new PostgresBackend(url, systemClock);
  try {
    await backend.drained();
    return [];
  } catch (error) {
    return [`cannot use the database: ${(error as Error).message}`];
  } finally {
    await backend.close();
  }
}

function describe(
  machines: readonly MachineCheck[],
  caches: readonly CacheCheck[],
  problems: readonly string[],
  hook: HookCheck,
): string {
  const yesNo = (fact: boolean | undefined): string =>
    fact === undefined ? "" : fact ? "yes" : "no";
  const rows = machines.map(({ uri, ok, reachable, hostKey, nixVersion, trusted, via }) => [
    uri,
    ok ? "ok" : "failed",
    yesNo(reachable),
    hostKey,
    nixVersion,
    yesNo(trusted),
    via,
  ]);
  const cacheRows = caches.map(({ name, url, ok }) => [name, ok ? "ok" : "failed", url]);
  const troubles = machines.flatMap(({ uri, error = "its Nix does not trust the user", advice }) =>
    advice ? `${uri}: ${error}\n  ${advice}` : [],
  );
  const usage =
    `Nix ${hook.nixVersion ?? "(none)"} ` +
    `${hook.inUse ? paint("green", "uses") : paint("yellow", "does not use")} the hook.`;
  return [
    ...(rows.length > 0
      ? [table([["MACHINE", "RESULT", "REACHABLE", "HOST KEY", "NIX", "TRUSTED", "VIA"], ...rows])]
      : []),
    ...(cacheRows.length > 0 ? [table([["CACHE", "RESULT", "URL"], ...cacheRows])] : []),
    ...[...problems, ...troubles].map(printable),
    [
      `${usage} The relay is ` +
        `${hook.relay === "native" ? "the fast, native one" : "the slower TypeScript one"}.`,
      ...hook.advice.map(printable),
    ].join("\n  "),
  ].join("\n\n");
}
