import * as z from "zod";
import { spellingDistance } from "../machines/index.ts";
import { configSchema } from "./schema.ts";

/** The part of a JSON schema that says which keys there are. */
interface Outline {
  properties?: Record<string, Outline>;
  additionalProperties?: Outline;
  items?: Outline;
}

interface KnownKey {
  readonly name: string;
  /**
   * The header of the table that holds it, such as `[pools.NAME.ec2]`. It is empty at the top
   * level.
   */
  readonly table: string;
  /** The header that it has if it is a table itself. */
  readonly ownHeader?: string;
}

/** Says what was probably meant by a key that the table at `where` does not have. */
export function unknownKeyHint(where: readonly string[], key: string): string {
  const here = Object.keys(outlineAt(where).properties ?? {});
  const everywhere = knownKeys(where);
  const difference = (name: string): number => spellingDistance(key, name);
  const nearestOf = (names: string[]): string =>
    names.toSorted((a, b) => difference(a) - difference(b))[0] ?? "";
  const nearest = nearestOf([...here, ...everywhere.map(({ name }) => name)]);
  const nearestHere = nearestOf(here);
  // A guess in another table needs better evidence than one in the same table.
  if (!here.includes(nearest) && difference(nearest) <= key.length / 5) {
    const place = placeOf(nearest, everywhere);
    return difference(nearest) === 0
      ? `"${nearest}" ${place}.`
      : `Did you mean "${nearest}"? It ${place}.`;
  }
  if (difference(nearestHere) <= key.length / 2) return `Did you mean "${nearestHere}"?`;
  return `The keys here are ${here.join(", ")}.`;
}

/**
 * Tables such as `[gateway.shares]` take any name, so a known key that strays into one shows only
 * by its value's type.
 */
export function misplacedKeyHint(path: readonly string[]): string | undefined {
  const where = path.slice(0, -1);
  const key = path.at(-1) ?? "";
  const everywhere = knownKeys(where);
  if (outlineAt(where).properties || !everywhere.some(({ name }) => name === key)) return undefined;
  return `"${key}" ${placeOf(key, everywhere)}.`;
}

function placeOf(key: string, known: readonly KnownKey[]): string {
  const matches = known.filter(({ name }) => name === key);
  const headers = matches.flatMap(({ ownHeader }) => ownHeader ?? []);
  if (headers.length === matches.length) return `is the table ${headers.join(" or ")}`;
  const places = matches.map(({ table }) =>
    table ? `in ${table}` : "at the top of the file, before the first table",
  );
  return `belongs ${places.join(" or ")}`;
}

function rootOutline(): Outline {
  return z.toJSONSchema(configSchema, { io: "input" }) as Outline;
}

function outlineAt(where: readonly string[]): Outline {
  return where.reduce(
    (at, key) => at.properties?.[key] ?? at.items ?? at.additionalProperties ?? {},
    rootOutline(),
  );
}

/**
 * Lists every key of the schema. If `where` lies within a pool, the headers have that pool's name.
 */
function knownKeys(where: readonly string[]): KnownKey[] {
  function keysOf(outline: Outline, path: readonly string[], table: string): KnownKey[] {
    return Object.entries(outline.properties ?? {}).flatMap(([name, field]): KnownKey[] => {
      const named = field.additionalProperties?.properties ? field.additionalProperties : undefined;
      const inner = named ?? field.items ?? field;
      if (!inner.properties) return [{ name, table }];
      const innerPath = named
        ? [...path, name, (where[0] === name && where[1]) || "NAME"]
        : [...path, name];
      const ownHeader = field.items ? `[[${innerPath.join(".")}]]` : `[${innerPath.join(".")}]`;
      return [{ name, table, ownHeader }, ...keysOf(inner, innerPath, ownHeader)];
    });
  }
  return keysOf(rootOutline(), [], "");
}
