import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { printableLog } from "../../src/metrics/printable-log.ts";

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
