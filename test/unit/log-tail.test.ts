import { expect, test } from "vitest";
import { LogTail } from "../../src/gateway/log-tail.ts";

function tailOf(...chunks) {
  const tail = new LogTail();
  for (const chunk of chunks) tail.write(Buffer.from(chunk));
  return tail;
}

test("quotes whole lines and an unfinished one, however the bytes arrive", () => {
  const bytes = [...Buffer.from("café\n\nlast")].map((byte) => [byte]);
  expect(tailOf(...bytes).appendTo("failed")).toBe("failed\nlast 2 log lines:\n> café\n> last");
});

test("keeps the last 25 lines of a long log", () => {
  const lines = Array.from({ length: 3000 }, (_, index) => `${"x".repeat(100)} ${index}`);
  const quoted = lines.slice(-25).map((line) => `> ${line}`);
  const expected = ["failed", "last 25 log lines:", ...quoted].join("\n");
  expect(tailOf(...lines.map((line) => `${line}\n`)).appendTo("failed")).toBe(expected);
  expect(tailOf(lines.join("\n")).appendTo("failed")).toBe(expected);
});

test("cuts a long line, and passes on no terminal escapes", () => {
  const text = tailOf(`${"x".repeat(5000)}\n\x1b[2Jred\n`).appendTo("failed");
  expect(text.split("\n")[2]).toBe(`> ${"x".repeat(2000)}`);
  expect(text).not.toContain("\x1b");
});

test("is not changed by later writes to a buffer that it was given", () => {
  const [tail, bytes] = [new LogTail(), Buffer.from("first")];
  tail.write(bytes);
  bytes.fill("x");
  expect(tail.appendTo("failed")).toContain("> first");
});

test("adds nothing to a success, to an error that has the log, or from an empty log", () => {
  const quoted = "failed\nLast 1 log lines:\n> oops";
  expect(tailOf("oops\n").appendTo("")).toBe("");
  expect(tailOf("oops\n").appendTo(quoted)).toBe(quoted);
  expect(tailOf("\n").appendTo("failed")).toBe("failed");
});
