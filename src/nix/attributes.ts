import type { BasicDerivation } from "./derivation.ts";

/** One attribute of a derivation: a variable, or any JSON value under `__structuredAttrs`. */
export function attributeOf({ env }: Pick<BasicDerivation, "env">, wanted: string): unknown {
  const variable = (key: string): string | undefined => env.find(([name]) => name === key)?.[1];
  const json = variable("__json");
  if (!json) return variable(wanted);
  // Most derivations lack the attribute, and their JSON is long.
  return json.includes(`"${wanted}"`) ? JSON.parse(json)?.[wanted] : undefined;
}

export function allowsSubstitutes(derivation: BasicDerivation): boolean {
  const value = attributeOf(derivation, "allowSubstitutes");
  return value === undefined || value === true || value === "1";
}
