import { printable } from "../scheduler/index.ts";
import type { BuildCheck } from "./build-check.ts";
import type { CacheCheck } from "./cache-check.ts";
import type { HookCheck } from "./hook-check.ts";
import type { MachineCheck } from "./machine-check.ts";
import { paint, table } from "./output.ts";

const WAYS = {
  hook: "the hook",
  "daemon-hook": "the hook under nix-daemon",
  gateway: "the gateway",
};

interface CheckReport {
  readonly hook: HookCheck;
  readonly machines: readonly MachineCheck[];
  readonly caches: readonly CacheCheck[];
  readonly builds: readonly BuildCheck[];
  readonly problems: readonly string[];
}

/** The report of `drover check`, for people. */
export function describeCheck(report: CheckReport, isHookNeeded: boolean): string {
  const { hook, machines, caches, builds, problems } = report;
  const troubles = [
    ...machines.flatMap(({ uri, error = "its Nix does not trust the user", advice }) =>
      advice ? `${uri}: ${error}\n  ${advice}` : [],
    ),
    ...builds.flatMap(({ way, ok, error }) =>
      ok ? [] : `The build through ${WAYS[way]} failed: ${error}`,
    ),
  ];
  const sections = [
    table(
      [
        ...["MACHINE", "RESULT", "REACHABLE", "HOST KEY", "NIX", "TRUSTED"],
        ...["BUILDS SURVIVE", "SLOW COPIES", "VIA"],
      ],
      machines.map(
        ({ uri, ok, reachable, hostKey, nixVersion, trusted, survives, copies, via }) => [
          ...[uri, result(ok), yesNo(reachable)],
          ...[hostKey, nixVersion, yesNo(trusted), survives, copies, via],
        ],
      ),
    ),
    table(
      ["CACHE", "RESULT", "URL"],
      caches.map(({ name, url, ok }) => [name, result(ok), url]),
    ),
    table(
      ["BUILD THROUGH", "RESULT", "MACHINE"],
      builds.map(({ way, ok, machine }) => [WAYS[way], result(ok), machine]),
    ),
    ...[...problems, ...troubles].map(printable),
    describeHook(hook, isHookNeeded),
  ];
  return sections.filter(Boolean).join("\n\n");
}

function describeHook({ nixVersion, inUse, relay, advice }: HookCheck, isNeeded: boolean): string {
  const nix = `Nix ${nixVersion ?? "(none)"}`;
  if (!inUse && !isNeeded && advice.length === 0)
    return `${nix} does not use the hook, which only this host's own builds would need.`;
  const usage = inUse ? paint("green", "uses") : paint("yellow", "does not use");
  const kind = relay === "native" ? "the fast, native one" : "the slower TypeScript one";
  return [`${nix} ${usage} the hook. The relay is ${kind}.`, ...advice.map(printable)].join("\n  ");
}

function result(ok: boolean): string {
  return ok ? "ok" : "failed";
}

function yesNo(fact: boolean | undefined): string {
  if (fact === undefined) return "";
  return fact ? "yes" : "no";
}
