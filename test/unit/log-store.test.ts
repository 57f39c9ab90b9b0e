import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { gunzipSync } from "node:zlib";
import fc from "fast-check";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { LogStore } from "../../src/state/index.ts";

const KIB = 1024;
const STARTED_AT = 1_800_000_000_000;
const drv = (name) => `${"a".repeat(32)}-${name}.drv`;

let state: string;
let directory: string;
let maxSize: number;
let problem: string | undefined;
let store: LogStore;

const open = () =>
  new LogStore(
    state,
    () => maxSize,
    (reason) => {
      problem = reason;
    },
  );

function put(name, ...chunks) {
  const writer = store.create(`/nix/store/${drv(name)}`, STARTED_AT);
  for (const chunk of chunks) writer.write(Buffer.from(chunk));
  return writer.end();
}

async function get(name) {
  const stream = await store.read(drv(name));
  return stream && (await buffer(stream)).toString("latin1");
}

beforeEach(() => {
  state = fs.mkdtempSync(join(tmpdir(), "drover-logs-"));
  directory = join(state, "logs-v1");
  maxSize = 1024 ** 3;
  problem = undefined;
  store = open();
});

afterEach(async () => {
  await store.trimmed();
  fs.rmSync(state, { recursive: true });
});

test("a log is a gzip file that only its owner can read, and outlives the process", async () => {
  await put("a", "one\n", "two\n");
  const path = join(directory, `${drv("a")}.gz`);
  expect(gunzipSync(fs.readFileSync(path)).toString()).toBe("one\ntwo\n");
  expect([directory, path].map((each) => fs.statSync(each).mode & 0o777)).toEqual([0o700, 0o600]);
  store = open();
  expect(await get("a")).toBe("one\ntwo\n");
});

test("no file is touched until a small log ends", async () => {
  store.create(drv("a"), STARTED_AT).write(Buffer.from("text"));
  expect(await get("a")).toBeUndefined();
  expect(fs.readdirSync(state)).toEqual([]);
});

test("an empty log exists", async () => {
  await put("a");
  expect(await get("a")).toBe("");
});

test("a reader sees the older log until the newer one ends, and then waits for it", async () => {
  await put("a", "old");
  const bytes = randomBytes(300 * KIB);
  const writer = store.create(drv("a"), STARTED_AT);
  for (let at = 0; at < bytes.length; at += 1000) writer.write(bytes.subarray(at, at + 1000));
  await vi.waitFor(() => expect(fs.readdirSync(directory)).toHaveLength(2), 10_000);
  expect(await get("a")).toBe("old");
  void writer.end();
  expect((await get("a")) === bytes.toString("latin1")).toBe(true);
  expect(fs.readdirSync(directory)).toHaveLength(1);
});

test("of two logs of one derivation, the one that ends last stays", async () => {
  void put("a", randomBytes(2048 * KIB));
  void put("a", "last");
  await store.flush();
  store = open();
  expect(await get("a")).toBe("last");
});

test("a writer copies what it is given, and ignores calls after its end", async () => {
  const bytes = Buffer.from("kept");
  const writer = store.create(drv("a"), STARTED_AT);
  writer.write(bytes);
  bytes.fill("x");
  await writer.end();
  writer.write(Buffer.alloc(200 * KIB));
  await writer.end();
  expect([await get("a"), problem]).toEqual(["kept", undefined]);
});

test.each([1, 700, 100_000])("an overlong log in pieces of %d keeps both ends", async (step) => {
  maxSize = 40_000;
  const text = randomBytes(25_000).toString("hex");
  const writer = store.create(drv("a"), STARTED_AT);
  for (let at = 0; at < text.length; at += step) writer.write(Buffer.from(text.substr(at, step)));
  await writer.end();
  const notice = "\n[drover: 40000 bytes of this log are left out here]\n";
  expect(await get("a")).toBe(text.slice(0, 5000) + notice + text.slice(-5000));
});

test("a log of exactly the limit is whole", async () => {
  maxSize = 40_000;
  await put("a", "x".repeat(10_000));
  expect(await get("a")).toBe("x".repeat(10_000));
});

test("the oldest files go first, also those that an earlier scheduler left", async () => {
  for (let age = 0; age < 10; age++) {
    await put(`old${age}`, "text");
    fs.utimesSync(join(directory, `${drv(`old${age}`)}.gz`), 100 - age, 100 - age);
  }
  fs.writeFileSync(join(directory, ".unfinished-crashed"), "");
  fs.utimesSync(join(directory, ".unfinished-crashed"), 1, 1);
  await store.trimmed();
  maxSize = 20 * KIB;
  store = open();
  await put("new", "text");
  await store.trimmed();
  expect(fs.readdirSync(directory).sort()).toEqual(
    ["new", "old0", "old1", "old2"].map((name) => `${drv(name)}.gz`),
  );
});

test("running logs are never removed, even if they are the oldest and fill the directory", async () => {
  const text = randomBytes(200 * KIB);
  const writer = store.create(drv("a"), STARTED_AT);
  writer.write(text);
  await slice({ from: 0, maxBytes: text.length });
  const [own] = fs.readdirSync(directory);
  const ofProcess = (pid) => own.replace(String(process.pid), pid);
  const [live, dead] = [ofProcess(process.ppid), ofProcess(2 ** 30)];
  for (const name of [live, dead]) fs.writeFileSync(join(directory, name), "");
  maxSize = 20 * KIB;
  await put("b", "text");
  await store.trimmed();
  expect(fs.readdirSync(directory).sort()).toEqual([own, live].sort());
  maxSize = 1024 * KIB;
  await writer.end();
  expect([(await get("a")) === text.toString("latin1"), problem]).toEqual([true, undefined]);
});

test("many logs that end at once stay within the limit", async () => {
  maxSize = 400 * KIB;
  await Promise.all(Array.from({ length: 300 }, (_, index) => put(`n${index}`, "text")));
  await store.trimmed();
  expect(fs.readdirSync(directory).length).toBeLessThanOrEqual(100);
  expect(fs.readdirSync(directory).length).toBeGreaterThanOrEqual(90);
  expect(problem).toBeUndefined();
});

test("a size of 0 writes nothing, reads nothing and removes nothing", async () => {
  await put("a", "text");
  await store.trimmed();
  maxSize = 0;
  await put("b", "text");
  expect(await get("a")).toBeUndefined();
  expect(fs.readdirSync(directory)).toEqual([`${drv("a")}.gz`]);
});

test("a log that cannot be written is reported, until one can", async () => {
  fs.writeFileSync(directory, "not a directory");
  await put("a", randomBytes(200 * KIB), "more");
  expect(problem).toContain("ENOTDIR");
  fs.rmSync(directory);
  await put("a", "text");
  expect([await get("a"), problem]).toEqual(["text", undefined]);
});

test("a lost log takes the older one with it", async () => {
  await put("a", "old");
  const writer = store.create(drv("a"), STARTED_AT);
  writer.write(randomBytes(200 * KIB));
  const unfinished = () => fs.readdirSync(directory).find((name) => name.startsWith("."));
  fs.rmSync(join(directory, await vi.waitUntil(unfinished, 10_000)));
  await writer.end();
  expect([await get("a"), problem]).toEqual([undefined, expect.stringContaining("ENOENT")]);
});

test("a damaged file fails its stream", async () => {
  await put("a", "text");
  fs.writeFileSync(join(directory, `${drv("a")}.gz`), "not gzip");
  await expect(get("a")).rejects.toMatchObject({ code: "Z_DATA_ERROR" });
});

test("only the names of derivations are read, up to the longest that Nix allows", async () => {
  await put("x".repeat(207), "text");
  expect(await get("x".repeat(207))).toBe("text");
  fs.writeFileSync(join(state, `${drv("outside")}.gz`), "");
  for (const name of [`../${drv("outside")}`, "", drv("a\0"), drv("x".repeat(300))])
    expect(await store.read(name)).toBeUndefined();
});

const slice = (range, startedAt = STARTED_AT) => store.slice(drv("a"), startedAt, range);

test("any range reads the same while a log is written as after its end", async () => {
  const text = randomBytes(600 * KIB);
  const writer = store.create(drv("a"), STARTED_AT);
  for (let at = 0; at < text.length; at += 7000) writer.write(text.subarray(at, at + 7000));
  const readsRight = (finished) =>
    fc.asyncProperty(fc.nat(700 * KIB), fc.nat(300 * KIB), async (offset, maxBytes) => {
      const end = Math.min(offset, text.length);
      const forwards = await slice({ from: offset, maxBytes });
      const backwards = await slice({ to: offset, maxBytes });
      expect(forwards).toMatchObject({ start: end, size: text.length, finished });
      expect(forwards.bytes.equals(text.subarray(offset, offset + maxBytes))).toBe(true);
      expect(backwards.bytes.equals(text.subarray(Math.max(0, end - maxBytes), end))).toBe(true);
    });
  await fc.assert(readsRight(false), { numRuns: 30 });
  const reading = slice({ from: 0, maxBytes: text.length });
  await writer.end();
  expect((await reading).bytes.equals(text)).toBe(true);
  await fc.assert(readsRight(true), { numRuns: 30 });
});

test("offsets count what an overlong log has lost, and a range skips the gap", async () => {
  maxSize = 40_000;
  const text = randomBytes(25_000).toString("hex");
  const writer = store.create(drv("a"), STARTED_AT);
  writer.write(Buffer.from(text));
  const read = async (range) => {
    const { start, bytes, size } = await slice({ ...range, maxBytes: 100_000 });
    return [start, bytes.toString(), size];
  };
  for (const _ of ["running", "finished"]) {
    expect(await read({ from: 0 })).toEqual([0, text.slice(0, 5000), 50_000]);
    expect(await read({ from: 5000 })).toEqual([45_000, text.slice(-5000), 50_000]);
    expect(await read({ to: 45_000 })).toEqual([0, text.slice(0, 5000), 50_000]);
    await writer.end();
  }
});

test("a running build's log is told from the older one by its start", async () => {
  await put("a", "old");
  const writer = store.create(drv("a"), STARTED_AT + 1);
  const all = { from: 0, maxBytes: 100 };
  expect(await slice(all, STARTED_AT + 1)).toMatchObject({ size: 0, finished: false });
  writer.discard();
  const older = await slice(all, STARTED_AT + 1);
  expect(older).toMatchObject({ bytes: Buffer.from("old"), finished: true, startedAt: STARTED_AT });
});

test.each([0, 20, 45])("a file that is cut to %d bytes is refused", async (length) => {
  await put("a", "some text that does not compress");
  fs.truncateSync(join(directory, `${drv("a")}.gz`), length);
  await expect(slice({ from: 0, maxBytes: 100 })).rejects.toThrow("damaged");
});
