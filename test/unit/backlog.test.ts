import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Backlog } from "../../src/relay/backlog.ts";

function stateDirectory(below = "") {
  const directory = mkdtempSync(join(tmpdir(), "drover-"));
  vi.stubEnv("DROVER_STATE_DIR", below || directory);
  onTestFinished(() => rmSync(directory, { recursive: true }));
  onTestFinished(() => vi.unstubAllEnvs());
  return directory;
}

test("bytes come out in order, whether they waited in memory or on disk, and no file is left", () => {
  const directory = stateDirectory();
  const push = fc.record({ size: fc.integer({ min: 1, max: 600_000 }), optional: fc.boolean() });
  const property = fc.property(
    fc.array(fc.option(push, { freq: 4 }), { maxLength: 20 }),
    (steps) => {
      const backlog = new Backlog();
      const [written, read] = [[], []];
      for (const [index, step] of steps.entries()) {
        if (step) written.push(Buffer.alloc(step.size, index));
        if (step) expect(backlog.push(written.at(-1), step.optional)).toBe(true);
        else read.push(backlog.shift() ?? Buffer.alloc(0));
      }
      for (let bytes = backlog.shift(); bytes; bytes = backlog.shift()) read.push(bytes);
      expect(Buffer.concat(read).equals(Buffer.concat(written))).toBe(true);
    },
  );
  fc.assert(property, { numRuns: 30 });
  expect(readdirSync(directory)).toEqual([]);
});

test("without a disk, a log is left out past a megabyte, and a reply never is", () => {
  stateDirectory("/dev/null/state");
  const backlog = new Backlog();
  const megabyte = Buffer.alloc(2 ** 20);
  const kept = [true, true, false].map((optional) => backlog.push(megabyte, optional));
  expect(kept).toEqual([true, false, true]);
});
