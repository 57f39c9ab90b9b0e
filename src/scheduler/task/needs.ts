import { z } from "zod";
import type { Needs } from "../../machines/index.ts";
import type { BasicDerivation } from "../../nix/index.ts";

const structuredAttributes = z.object({ requiredSystemFeatures: z.array(z.string()).default([]) });

/** What Nix would tell a hook about the derivation. */
export function needsOf({ system, env, outputs }: BasicDerivation): Needs {
  const json = env.get("__json");
  const required = json
    ? structuredAttributes.parse(JSON.parse(json)).requiredSystemFeatures
    : (env.get("requiredSystemFeatures") ?? "").split(/\s+/).filter(Boolean);
  const floating = outputs.some(({ path }) => !path) ? ["ca-derivations"] : [];
  return { system, features: [...new Set([...required, ...floating])].sort() };
}
