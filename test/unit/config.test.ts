import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { z } from "zod";
import { parseConfig } from "../../src/cli/config/load.ts";
import { configSchema } from "../../src/cli/config/schema.ts";

const parse = (text) => parseConfig(text, "c.toml");

test.each([
  ["90", 90_000],
  ['"1h 30m"', 5_400_000],
  ['"250ms"', 250],
  ["0.5", 500],
])("the duration %s is %d ms", (text, ms) => {
  expect(parse(`stallTimeout = ${text}`).stallTimeout).toBe(ms);
});

test.each([
  ["max_attempts = 2", 'c.toml: unknown key "max_attempts". Did you mean "maxAttempts"?'],
  ['stallTimeout = "soon"', "c.toml: stallTimeout: expected seconds"],
  ["stallTimeout = -1", "c.toml: stallTimeout: expected seconds"],
  ['lookAhead = "many"', "c.toml: lookAhead: expected number"],
  ["\nlookAhead = ", "c.toml:2:"],
  ["builders = “one”", "a curly quote"],
])("%j is refused with its cause", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});

test("the reference has every key of the schema with its default, and no other", () => {
  const leaves = (node, prefix = "") =>
    Object.entries(node.properties).flatMap(([key, field]) => {
      const [inner, step] = field.additionalProperties?.properties
        ? [field.additionalProperties, ".NAME."]
        : [field.items ?? field, "."];
      return inner.properties ? leaves(inner, prefix + key + step) : [[prefix + key, field.default]];
    });
  const reference = readFileSync("docs/configuration.md", "utf8");
  const documented = [
    ...reference.matchAll(/^## (?:Top-level keys|`\[+([\w.]+)\]+`)\n([\s\S]*?)(?=^## |$(?![\s\S]))/gm),
  ].flatMap(([, table, rows]) =>
    [...rows.matchAll(/^\| `(\w+)` \| (?:`([^`]*)` \|)?/gm)].map(([, key, text]) => [
      table ? `${table}.${key}` : key,
      text && JSON.parse(text),
    ]),
  );
  const actual = Object.fromEntries(leaves(z.toJSONSchema(configSchema, { io: "input" })));
  expect(Object.fromEntries(documented)).toStrictEqual(actual);
});

test("every example in the manual is a valid configuration", () => {
  const pages = readdirSync("docs").filter((name) => name.endsWith(".md"));
  const examples = pages.flatMap((name) => [
    ...readFileSync(`docs/${name}`, "utf8").matchAll(/```toml\n([\s\S]*?)```/g),
  ]);
  for (const [, example] of examples) expect(() => parse(example), example).not.toThrow();
});
