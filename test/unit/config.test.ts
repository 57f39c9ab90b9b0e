import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { z } from "zod";
import { loadConfig, parseConfig } from "../../src/config/load.ts";
import { configSchema } from "../../src/config/schema.ts";

const parse = (text) => parseConfig(text, "c.toml");

test.each([
  ["90", 90_000],
  ['"1h 30m"', 5_400_000],
  ['"250ms"', 250],
  ['" 1 h 30 m "', 5_400_000],
  ["0.5", 500],
])("the duration %s is %d ms", (text, ms) => {
  expect(parse(`stallTimeout = ${text}`).stallTimeout).toBe(ms);
});

test.each([
  ["max_attempts = 2", 'c.toml: unknown key "max_attempts". Did you mean "maxAttempts"?'],
  ['stallTimeout = "soon"', "c.toml: stallTimeout: expected seconds"],
  ["stallTimeout = -1", "c.toml: stallTimeout: expected seconds"],
  ...["1 30", "1 30s", "1h 3 0m", "1. 5s", "5m s", "1m30m", "1h30", "1,5h"].map((text) => [
    `stallTimeout = "${text}"`,
    "c.toml: stallTimeout: expected seconds",
  ]),
  ...["1 30", "5 0G", "1,5G", "2048.5"].map((text) => [
    `gateway.maxSize = "${text}"`,
    "maxSize: expected bytes",
  ]),
  ["gateway.maxSize = 50", '50 would be bytes. Add a unit, as in "50GiB"'],
  [
    "[gateway]\nlookAhead = 1",
    '"lookAhead" belongs at the top of the file, before the first table.',
  ],
  ["max_size = 1", '"maxSize" belongs in [gateway] or in [logs] or in [provenance].'],
  ["logs.maxSize = 5", '5 would be bytes. Add a unit, as in "5GiB"'],
  ["logs.maxSize = -1", "logs.maxSize: expected bytes"],
  ["gateway.maxSize = 0", "gateway.maxSize: expected bytes"],
  ["[pools.big]\nspot = true", '"spot" belongs in [pools.big.ec2].'],
  ["[pools.big.ec2]\nmaxJobs = 1", '"maxJobs" belongs in [pools.big].'],
  ["minMachines = 1", '"minMachines" belongs in [pools.NAME] or in [[pools.NAME.windows]].'],
  ["[ec2]", '"ec2" is the table [pools.NAME.ec2].'],
  ["[gateway]\ninstanceType = 1", 'Did you mean "instanceTypes"? It belongs in [pools.NAME.ec2].'],
  [
    '[gateway.shares]\nmaxSize = "1G"',
    '"maxSize" belongs in [gateway] or in [logs] or in [provenance].',
  ],
  ["[pools]\nmaxJobs = 1", '"maxJobs" belongs in [pools.NAME].'],
  ["[gateway]\nzzzzzz = 1", "The keys here are group, address, store,"],
  ['lookAhead = "many"', "c.toml: lookAhead: expected number"],
  ["\nlookAhead = ", "c.toml:2:"],
  ["builders = “one”", "a curly quote"],
])("%j is refused with its cause", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});

test.each(["0", '"0"', '"0GiB"'])("logs.maxSize = %s turns logs off", (text) => {
  expect(parse(`logs.maxSize = ${text}`).logs.maxSize).toBe(0);
});

test("the reference has every key of the schema with its default, and no other", () => {
  const leaves = (node, prefix = "") =>
    Object.entries(node.properties).flatMap(([key, field]) => {
      const [inner, step] = field.additionalProperties?.properties
        ? [field.additionalProperties, ".NAME."]
        : [field.items ?? field, "."];
      return inner.properties
        ? leaves(inner, prefix + key + step)
        : [[prefix + key, field.default]];
    });
  const reference = readFileSync("docs/reference.md", "utf8");
  const documented = [
    ...reference.matchAll(
      /^## (?:Top-level keys|`\[+([\w.]+)\]+`)\n([\s\S]*?)(?=^## |$(?![\s\S]))/gm,
    ),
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
  expect(examples.length).toBeGreaterThan(10);
  for (const [, example] of examples) expect(() => parse(example), example).not.toThrow();
});

test("environmentFile sets variables however the file was saved, and must exist", () => {
  const directory = mkdtempSync(join(tmpdir(), "drover-env-"));
  const [config, variables] = ["config.toml", "env"].map((name) => join(directory, name));
  writeFileSync(config, `environmentFile = "${variables}"`);
  expect(() => loadConfig(config)).toThrow(/environmentFile: .*no such file/);
  vi.stubEnv("DROVER_TEST_SECRET", "");
  writeFileSync(variables, '\ufeff# A comment\r\nDROVER_TEST_SECRET="a b=c"\r\n', "utf16le");
  loadConfig(config);
  expect(process.env.DROVER_TEST_SECRET).toBe("a b=c");
  vi.unstubAllEnvs();
  rmSync(directory, { recursive: true });
});
