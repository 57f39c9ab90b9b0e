import { z } from "zod";
import type { Needs } from "../../machines/index.ts";
import type { BasicDerivation } from "../../nix/index.ts";

const structuredAttributes = z.object({ requiredSystemFeatures: z.array(z.string()).default([]) });

/** What Nix would tell a hook about the derivation. */
export function needsOf({ system, env, outputs }: BasicDerivation): Needs {
  const variable = (wanted: string): string | undefined =>
    env.find(([name]) => name === wanted)?.[1];
  const json = variable("__json");
  const required = json
    ? structuredAttributes.parse(JSON.parse(json)).requiredSystemFeatures
    : (variable("requiredSystemFeatures") ?? "").split(/\s+/).filter(Boolean);
  const floating = outputs.some(({ path }) => !path) ? ["ca-derivations"] : [];
  return { system, features: [...new Set([...required, ...floating])].sort() };
}
