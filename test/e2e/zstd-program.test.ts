import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { afterAll, expect, test } from "vitest";
import { Spool } from "../../src/publish/upload/spool.ts";
import { ZstdProgram } from "../../src/publish/upload/zstd-program.ts";

const directory = fs.mkdtempSync(join(tmpdir(), "drover-zstd-"));
afterAll(() => fs.rmSync(directory, { recursive: true }));

const unpack = (input) => execFileSync("zstd", ["-d"], { input, maxBuffer: 2 ** 24 });
const NARS = [1, 4096, 4097, 131_072, 131_073, 500_000].map((size) =>
  Buffer.alloc(size, `${size}`),
);
const program = new ZstdProgram(new Spool(directory));

test("small NARs that share a process each come back as their own", async () => {
  const frames = await Promise.all(NARS.map((nar) => program.compress(nar)));
  expect(frames.map((frame, index) => unpack(frame).equals(NARS[index]))).not.toContain(false);
  expect(frames.at(-1).length).toBeLessThan(1000);
  expect(fs.readdirSync(directory)).toEqual([]);
});

test("without room for files, small NARs still become zstd frames", async () => {
  const cramped = new ZstdProgram(new Spool("/dev/null/spool"));
  const frames = await Promise.all(NARS.map((nar) => cramped.compress(nar)));
  expect(unpack(Buffer.concat(frames)).equals(Buffer.concat(NARS))).toBe(true);
});

test("a stream fails with the error of its source or of its sink", async () => {
  async function* broken() {
    yield NARS[5];
    throw new Error("the store went away");
  }
  await expect(program.stream(broken(), buffer)).rejects.toThrow("the store went away");
  const full = () => Promise.reject(new Error("no space"));
  await expect(program.stream(Readable.from(NARS), full)).rejects.toThrow("no space");
});
