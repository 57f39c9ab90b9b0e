import fc from "fast-check";
import { expect, test } from "vitest";
import { LogGuard } from "../../src/nix/log-guard.ts";

function guarded(chunks) {
  const guard = new LogGuard();
  return chunks.map((chunk) => guard.pass(Buffer.from(chunk))).join("") + guard.end();
}

/**
 * The lines that Nix acts on: a carriage return goes back to the start, and later text overwrites.
 */
const shown = (log) =>
  log
    .split("\n")
    .map((line) => line.split("\r").reduce((under, over) => over + under.slice(over.length)));

test("no log, however cut up, shows Nix a line that starts with @nix", () => {
  const chunk = fc.string({
    unit: fc.constantFrom("@nix ", "@", "nix ", "x", "\r", "\n"),
    maxLength: 5,
  });
  fc.assert(
    fc.property(fc.array(chunk), (chunks) => {
      expect(shown(guarded(chunks)).filter((line) => line.startsWith("@nix "))).toEqual([]);
    }),
    { numRuns: 3000 },
  );
});

test("other lines pass untouched", () => {
  expect(guarded(["a @nix b\n@ni", "ce\r\n# accept"])).toBe("a @nix b\n@nice\r\n# accept");
});
