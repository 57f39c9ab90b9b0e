import { describe, expect, test } from "vitest";
import { WorkerStore } from "../../src/nix/worker/client.ts";
import {
  buildRequest,
  builtOutputOnWire,
  DELIVERIES,
  DERIVATION_ON_WIRE,
  DRV,
  infoOf,
  infoOnWire,
  LIB,
  NAR,
  OUT,
  pathData,
  readExport,
  ScriptedNix,
  STALL_MS,
  wire,
} from "./scripted-nix.ts";

const [CLIENT_MAGIC, SERVER_MAGIC] = [0x6e697863, 0x6478696f];
const [ADD_ROOT, COLLECT, PATH_INFO, VALID_PATHS, BUILD, DUMP, ADD] = [11, 20, 26, 31, 36, 38, 39];
const [REGISTER_OUTPUT, QUERY_OUTPUT, BUILD_PATHS] = [42, 43, 46];
const [LAST, ERROR, NEXT] = [0x616c7473, 0x63787470, 0x6f6c6d67];
const [START, STOP, RESULT] = [0x53545254, 0x53544f50, 0x52534c54];
const [LOG_LINE, SET_PHASE] = [101, 104];
const BY_PATH = "realisation-with-path-not-hash";

const TIMES = wire(1, 0, 100, 200);
const CPU_TIMES = wire(1, 5000, 0);
const BUILT = wire(0, "", TIMES, CPU_TIMES, [builtOutputOnWire("out", OUT)]);
const OUTPUTS = new Map([["out", { path: OUT, signatures: ["s"] }]]);

const refusal = (text) => wire(ERROR, "Error", 0, "Error", text, 0, [wire(0, "while doing it")]);
const logLine = (text) => wire(RESULT, 7, LOG_LINE, [wire(1, text)]);

async function open({ chunkBytes, minor = 38, features = [], trust = 1 } = {}) {
  const nix = new ScriptedNix(chunkBytes);
  const handshake = [SERVER_MAGIC, 0x100 + minor];
  if (minor >= 38) handshake.push(features);
  if (minor >= 33) handshake.push("2.30.1");
  if (minor >= 35) handshake.push(trust);
  const store = await nix.answers(WorkerStore.open(nix.connection), ...handshake, LAST);
  return { nix, store, greeting: await nix.received() };
}

describe.for(DELIVERIES)("with replies that arrive $delivery", ({ chunkBytes }) => {
  test.for([
    { minor: 32, nixVersion: undefined, trusted: undefined },
    { minor: 34, nixVersion: "2.30.1", trusted: undefined },
    { minor: 35, trust: 0, nixVersion: "2.30.1", trusted: undefined },
    { minor: 37, trust: 2, nixVersion: "2.30.1", trusted: false },
    { minor: 40, trust: 1, nixVersion: "2.30.1", trusted: true },
  ])("the handshake of protocol 1.$minor tells what it can", async ({ minor, trust, ...known }) => {
    const { store, greeting } = await open({ chunkBytes, minor, trust });
    expect(store).toMatchObject(known);
    const features = minor >= 38 ? wire([BY_PATH]) : wire();
    expect(greeting).toEqual(wire(CLIENT_MAGIC, 0x126, features, 0, 0));
  });

  test("pinning adds the roots before it asks what is valid, in one round trip", async () => {
    const { nix, store } = await open({ chunkBytes });
    const pinning = store.pin([OUT, LIB]);
    expect(await nix.received()).toEqual(
      wire(ADD_ROOT, OUT, ADD_ROOT, LIB, VALID_PATHS, [OUT, LIB], 0),
    );
    expect(await nix.answers(pinning, LAST, 1, LAST, 1, LAST, [LIB])).toEqual(new Set([LIB]));
  });

  test("a substitution passes Nix's messages on", async () => {
    const { nix, store } = await open({ chunkBytes });
    const { log } = buildRequest();
    expect(
      await nix.answers(store.substitute([OUT], log), NEXT, "fetching\n", LAST, [OUT]),
    ).toEqual(new Set([OUT]));
    expect(await nix.received()).toEqual(wire(VALID_PATHS, [OUT], 1));
    expect(log.events).toMatchObject([{ action: "msg", msg: "fetching" }]);
  });

  test("path infos leave out invalid paths", async () => {
    const { nix, store } = await open({ chunkBytes });
    expect(
      await nix.answers(store.pathInfos([LIB, OUT]), LAST, 0, LAST, 1, infoOnWire(infoOf(OUT))),
    ).toMatchObject([infoOf(OUT)]);
    expect(await nix.received()).toEqual(wire(PATH_INFO, LIB, PATH_INFO, OUT));
  });

  test("an export asks for all NARs at once", async () => {
    const { nix, store } = await open({ chunkBytes });
    const reading = readExport(store.exportPaths([LIB, OUT].map(infoOf)));
    expect(await nix.received()).toEqual(wire(DUMP, LIB, DUMP, OUT));
    expect(await nix.answers(reading, LAST, NAR, LAST, NAR)).toEqual([
      [LIB, NAR],
      [OUT, NAR],
    ]);
  });

  test("an import sends framed NARs without waiting, and reports only what was accepted", async () => {
    const { nix, store } = await open({ chunkBytes });
    const imported = [];
    const importing = store.importPaths(pathData(LIB, OUT), ({ path }) => imported.push(path));
    const requests = [LIB, OUT].map((path) =>
      wire(ADD, path, infoOnWire(infoOf(path)), 0, 1, NAR.length, NAR, 0),
    );
    expect(await nix.received()).toEqual(wire(...requests));
    await expect(nix.answers(importing, LAST, refusal("hash mismatch"))).rejects.toMatchObject({
      kind: "refused",
      message: "hash mismatch",
    });
    expect(imported).toEqual([LIB]);
  });

  test("a build's log, phases and activities are told apart", async () => {
    const { nix, store } = await open({ chunkBytes });
    const request = buildRequest();
    const start = wire(START, 7, 3, 105, "building", [wire(1, DRV), wire(0, 1)], 0);
    const phase = wire(RESULT, 7, SET_PHASE, [wire(1, "buildPhase")]);
    const result = await nix.answers(
      store.build(request),
      start,
      phase,
      logLine("größe"),
      STOP,
      7,
      LAST,
      BUILT,
    );
    expect(result).toMatchObject({ status: "Built", message: "", outputs: OUTPUTS });
    expect(await nix.received()).toEqual(wire(BUILD, DRV, DERIVATION_ON_WIRE, 0));
    expect(request.log).toMatchObject({
      text: "größe\n",
      phases: ["buildPhase"],
      events: [
        { action: "start", id: 7, type: 105, text: "building", fields: [DRV, 1] },
        { action: "stop", id: 7 },
      ],
    });
  });

  test.for([
    ["without CPU times", { minor: 36 }, wire([builtOutputOnWire("out", OUT)])],
    ["with outputs by name", { features: [BY_PATH] }, wire(CPU_TIMES, [wire("out", OUT, ["s"])])],
  ])("a result %s is read to its end", async ([, version, rest]) => {
    const { nix, store } = await open({ chunkBytes, ...version });
    const result = await nix.answers(store.build(buildRequest()), LAST, 0, "", TIMES, rest);
    expect(result.outputs).toEqual(OUTPUTS);
    expect(await nix.answers(store.validPaths([OUT]), LAST, [OUT])).toEqual(new Set([OUT]));
  });

  test("a build from the store asks for all outputs, and its failure is a result", async () => {
    const { nix, store } = await open({ chunkBytes });
    const failed = wire(`${DRV}!*`, 8, "timed out", TIMES, CPU_TIMES, []);
    expect(await nix.answers(store.buildFromStore(buildRequest()), LAST, [failed])).toMatchObject({
      status: "TimedOut",
      message: "timed out",
    });
    expect(await nix.received()).toEqual(wire(BUILD_PATHS, [`${DRV}!*`], 0));
    expect(store.connection.open).toBe(true);
  });

  test("a Nix that keys realisations by path gets and gives them in that form", async () => {
    const { nix, store } = await open({ chunkBytes, features: [BY_PATH] });
    const output = [DRV, buildRequest().derivation, "out"];
    expect(await nix.answers(store.realisedPath(...output), LAST, 0)).toBeUndefined();
    await nix.answers(store.registerRealisation(...output, OUTPUTS.get("out")), LAST);
    expect(await nix.answers(store.realisedPath(...output), LAST, 1, OUT, ["s"])).toBe(OUT);
    const query = wire(QUERY_OUTPUT, DRV, "out");
    expect(await nix.received()).toEqual(
      wire(query, REGISTER_OUTPUT, DRV, "out", OUT, ["s"], query),
    );
  });

  test("an older Nix gets and gives realisations as JSON, keyed by a hash", async () => {
    const { nix, store } = await open({ chunkBytes });
    const output = [DRV, buildRequest().derivation, "out"];
    await nix.answers(store.registerRealisation(...output, OUTPUTS.get("out")), LAST);
    const request = await nix.received();
    const [json] = /\{.*\}/.exec(request.subarray(16).toString());
    expect(request).toEqual(wire(REGISTER_OUTPUT, json));
    expect(await nix.answers(store.realisedPath(...output), LAST, [json])).toBe(OUT);
    const { id } = JSON.parse(json);
    expect(id).toMatch(/^sha256:[0-9a-f]{64}!out$/);
    expect(await nix.received()).toEqual(wire(QUERY_OUTPUT, id));
  });

  test("a collection deletes only dead paths, up to a whole number of bytes", async () => {
    const { nix, store } = await open({ chunkBytes });
    await nix.answers(store.collectGarbage(99.5), LAST, [OUT], 120, 0);
    expect(await nix.received()).toEqual(wire(COLLECT, 2, [], 0, 100, 0, 0, 0));
  });
});

test("an import can have the store check signatures", async () => {
  const { nix, store } = await open();
  await nix.answers(store.importPaths(pathData(OUT), undefined, "checked"), LAST);
  expect(await nix.received()).toEqual(
    wire(ADD, OUT, infoOnWire(infoOf(OUT)), 0, 0, NAR.length, NAR, 0),
  );
});

describe("faults", () => {
  test("too old a protocol is named", async () => {
    await expect(open({ minor: 31 })).rejects.toThrow(/protocol 1\.31, and 1\.32 or later/);
  });

  test("a Nix that cannot build from its store is not asked to", async () => {
    const { nix, store } = await open({ minor: 33 });
    await expect(store.buildFromStore(buildRequest())).rejects.toMatchObject({ kind: "refused" });
    expect(await nix.received()).toHaveLength(0);
  });

  test.for([
    ["Nix's own error", refusal("\x1b[31mno\x1b[0m"), { kind: "refused", message: "no" }],
    ["an unknown message", wire(0x1234), { kind: "garbled" }],
    ["more results than builds", wire(LAST, 2), { kind: "garbled" }],
  ])("%s ends the session", async ([, reply, error]) => {
    const { nix, store } = await open();
    await expect(nix.answers(store.buildFromStore(buildRequest()), reply)).rejects.toMatchObject(
      error,
    );
    expect(store.connection.open).toBe(false);
  });

  test("a daemon that dies within a NAR is quoted", async () => {
    const { nix, store } = await open();
    const failure = readExport(store.exportPaths([infoOf(OUT)])).catch((error) => error);
    await nix.says(LAST, NAR.subarray(0, 100));
    await nix.exits(1, "error: I/O error\n");
    expect(await failure).toMatchObject({
      kind: "lost",
      message: "error: I/O error (exit code 1)",
    });
  });

  test("an import whose source fails ends with that failure", async () => {
    const { store } = await open();
    const reason = new Error("the source is gone");
    async function* nar() {
      yield NAR.subarray(0, 100);
      throw reason;
    }
    await expect(store.importPaths([{ info: infoOf(OUT), nar: nar() }])).rejects.toBe(reason);
    expect(store.connection.open).toBe(false);
  });

  test("a build may be silent for long, but a query after it may not", async () => {
    const { nix, store } = await open();
    const building = store.build(buildRequest());
    await nix.clock.step(10 * STALL_MS);
    expect((await nix.answers(building, LAST, BUILT)).status).toBe("Built");
    const failure = store.validPaths([OUT]).catch((error) => error);
    await nix.clock.step(2 * STALL_MS);
    expect(await failure).toMatchObject({ kind: "stalled" });
  });
});
