import { expect, test } from "vitest";
import { parseConfig } from "../../src/cli/config/load.ts";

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
])("%j is refused with its cause", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});
