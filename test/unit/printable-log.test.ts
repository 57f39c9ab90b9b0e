import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import fc from "fast-check";
import { expect, test } from "vitest";
import { plainExcerpt, printableLog } from "../../src/metrics/printable-log.ts";

test.each([
  ["colours, tabs and line ends stay", "\x1b[1;31mré\x1b[m\t\r\n", "\x1b[1;31mré\x1b[m\t\r\n"],
  ["other sequences go", "a\x1b[K\x1b[?1049hb", "ab"],
  ["a title becomes text", "\x1b]0;title\x07", "]0;title"],
  ["eight-bit codes go", "a\u009b2J\0", "a2J"],
  ["what is removed joins no new sequence", "\x1b\x07[2J\x1b", "[2J"],
])("%s, whole or a byte at a time", async (_, log, expected) => {
  const bytes = Buffer.from(log);
  for (const chunks of [[bytes], [...bytes].map((byte) => Buffer.of(byte))])
    expect(await text(printableLog(Readable.from(chunks, { objectMode: false })))).toBe(expected);
});

test("a coloured line is passed on without waiting for the next", async () => {
  const line = "\x1b[31mred\x1b[0m\n";
  expect((await printableLog([Buffer.from(line)]).next()).value).toBe(line);
});

test("the excerpts of a growing log add up to its text, wherever it pauses", () => {
  const pieces = fc.array(fc.constantFrom("a", "é", "→", "😀", "\n", "\x1b[1;31m"));
  fc.assert(
    fc.property(pieces, fc.integer({ min: 1, max: 9 }), (parts, step) => {
      const log = Buffer.from(parts.join(""));
      let [start, shown] = [0, ""];
      for (let size = 0; start < log.length; ) {
        size = Math.min(size + step, log.length);
        const slice = { start, bytes: log.subarray(start, size), size, finished: false };
        const excerpt = plainExcerpt(slice, false);
        [start, shown] = [excerpt.end, shown + excerpt.text];
      }
      expect(shown).toBe(parts.filter((part) => !part.includes("[")).join(""));
    }),
  );
});
