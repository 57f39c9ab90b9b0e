import * as z from "zod";
import type { Needs } from "../../machines/index.ts";
import { attributeOf, type BasicDerivation } from "../../nix/index.ts";

const featureList = z.array(z.string());

/** What Nix would tell a hook about the derivation. */
export function needsOf(derivation: BasicDerivation): Needs {
  const { system, outputs } = derivation;
  const listed = attributeOf(derivation, "requiredSystemFeatures") ?? "";
  const required =
    typeof listed === "string" ? listed.split(/\s+/).filter(Boolean) : featureList.parse(listed);
  const floating = outputs.some(({ path, hashAlgorithm }) => !path && hashAlgorithm)
    ? ["ca-derivations"]
    : [];
  return { system, features: [...new Set([...required, ...floating])].sort() };
}
