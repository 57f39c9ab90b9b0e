import type { GatewayDeps } from "../gateway-deps.ts";

const asList = (text: string): string[] => text.split(/\s+/).filter(Boolean);

/** The settings that a client may see, with their types in JSON. Others can hold secrets. */
const SHOWN: Readonly<Record<string, (text: string) => unknown>> = {
  cores: Number,
  "experimental-features": asList,
  "extra-platforms": asList,
  "keep-going": (text) => text === "true",
  "max-build-log-size": Number,
  "max-jobs": Number,
  "max-silent-time": Number,
  system: String,
  "system-features": asList,
  timeout: Number,
  "trusted-public-keys": asList,
};

/** The output of `nix config show`. Its slots, systems and features are those of the whole farm. */
export function showConfig(deps: GatewayDeps, name: string | undefined, json: boolean): string {
  const { limits, keepGoing } = deps.settings();
  const machines = deps.machineSet().entries.map(({ machine }) => machine);
  const all = [...machines, ...deps.scheduler.pools];
  const joined = (words: readonly string[]): string => [...new Set(words)].sort().join(" ");
  const slots = machines.reduce((sum, { maxJobs }) => sum + maxJobs, 0);
  const values = new Map([
    ...deps.nixSettings(),
    ["extra-platforms", joined(all.flatMap(({ systems }) => systems))],
    ["system-features", joined(all.flatMap(({ supportedFeatures }) => supportedFeatures))],
    ["max-jobs", String(Math.max(1, slots))],
    ["keep-going", String(keepGoing)],
    ["timeout", String(limits.timeoutSeconds)],
  ]);
  const textOf = (key: string): string => values.get(key) ?? "";
  const keys = Object.keys(SHOWN);
  if (name !== undefined && !keys.includes(name))
    throw new Error(`the farm shows only the settings ${keys.join(", ")}`);
  if (name !== undefined) return `${textOf(name)}\n`;
  if (!json) return keys.map((key) => `${key} = ${textOf(key)}\n`).join("");
  const entries = Object.entries(SHOWN).map(([key, typed]) => [key, { value: typed(textOf(key)) }]);
  return `${JSON.stringify(Object.fromEntries(entries))}\n`;
}
