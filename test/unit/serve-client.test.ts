import { describe, expect, test } from "vitest";
import { ServeStore } from "../../src/nix/serve/client.ts";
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

const [CLIENT_MAGIC, SERVER_MAGIC] = [0x390c9deb, 0x5452eecb];
const [VALID_PATHS, PATH_INFOS, DUMP, BUILD, ADD] = [1, 2, 3, 8, 9];
const TIMES = wire(1, 0, 100, 200);
const BUILT = wire(0, "", TIMES, [builtOutputOnWire("out", OUT)]);
const NO_MORE_PATHS = "";

function described(path) {
  const { deriver, references, narSize, narHash, ca, signatures } = infoOf(path);
  return wire(path, deriver, references, 0, narSize, narHash, ca, signatures);
}

async function open({ chunkBytes, minor = 7 } = {}) {
  const nix = new ScriptedNix(chunkBytes);
  const store = await nix.answers(ServeStore.open(nix.connection), SERVER_MAGIC, 0x200 + minor);
  return { nix, store, greeting: await nix.received() };
}

describe.for(DELIVERIES)("with replies that arrive $delivery", ({ chunkBytes }) => {
  test("it greets with version 2.7, also to a later Nix", async () => {
    expect((await open({ chunkBytes, minor: 9 })).greeting).toEqual(wire(CLIENT_MAGIC, 0x207));
  });

  test.for([
    ["pin", 0],
    ["substitute", 1],
  ])("%s locks the paths and returns the valid ones", async ([method, substitute]) => {
    const { nix, store } = await open({ chunkBytes });
    expect(await nix.answers(store[method]([OUT, LIB]), [LIB])).toEqual(new Set([LIB]));
    expect(await nix.received()).toEqual(wire(VALID_PATHS, 1, substitute, [OUT, LIB]));
  });

  test("path infos leave out invalid paths", async () => {
    const { nix, store } = await open({ chunkBytes });
    expect(await nix.answers(store.pathInfos([LIB, OUT]), described(OUT), NO_MORE_PATHS)).toEqual([
      infoOf(OUT),
    ]);
    expect(await nix.received()).toEqual(wire(PATH_INFOS, [LIB, OUT]));
  });

  test("an export tells NARs apart that come back to back", async () => {
    const { nix, store } = await open({ chunkBytes });
    const reading = readExport(store.exportPaths([LIB, OUT].map(infoOf)));
    expect(await nix.received()).toEqual(wire(DUMP, LIB, DUMP, OUT));
    expect(await nix.answers(reading, NAR, NAR)).toEqual([
      [LIB, NAR],
      [OUT, NAR],
    ]);
  });

  test("an import sends all paths without waiting, and reports each once it is confirmed", async () => {
    const { nix, store } = await open({ chunkBytes });
    const imported = [];
    const importing = store.importPaths(pathData(LIB, OUT), ({ path }) => imported.push(path));
    const requests = [LIB, OUT].map((path) => wire(ADD, path, infoOnWire(infoOf(path)), NAR));
    expect(await nix.received()).toEqual(wire(...requests));
    await nix.says(1);
    expect(imported).toEqual([LIB]);
    await nix.answers(importing, 1);
    expect(imported).toEqual([LIB, OUT]);
  });

  test("a build carries its limits, and its outputs' infos cost no further request", async () => {
    const { nix, store } = await open({ chunkBytes });
    expect(store.canSubstitute).toBe(true);
    const result = await nix.answers(
      store.build(buildRequest()),
      BUILT,
      described(OUT),
      NO_MORE_PATHS,
    );
    expect(result).toMatchObject({
      status: "Built",
      message: "",
      outputs: new Map([["out", { path: OUT, signatures: ["s"] }]]),
    });
    expect(await store.pathInfos([OUT])).toEqual([infoOf(OUT)]);
    expect(await nix.received()).toEqual(
      wire(BUILD, DRV, DERIVATION_ON_WIRE, 10, 20, 30, 0, 0, 1, PATH_INFOS, [OUT]),
    );
    expect(store.canSubstitute).toBe(false);
  });

  test("a failed build is a result, and the session goes on", async () => {
    const { nix, store } = await open({ chunkBytes });
    const result = await nix.answers(
      store.build(buildRequest()),
      3,
      "exit code 1",
      TIMES,
      [],
      NO_MORE_PATHS,
    );
    expect(result).toMatchObject({ status: "PermanentFailure", message: "exit code 1" });
    expect(await nix.answers(store.pin([LIB]), [LIB])).toEqual(new Set([LIB]));
  });

  test("protocol 2.5 has neither keep-failed nor built outputs", async () => {
    const { nix, store } = await open({ chunkBytes, minor: 5 });
    const result = await nix.answers(store.build(buildRequest()), 0, "", TIMES, NO_MORE_PATHS);
    expect(result).toMatchObject({ status: "Built", message: "", outputs: new Map() });
    expect(await nix.received()).toEqual(
      wire(BUILD, DRV, DERIVATION_ON_WIRE, 10, 20, 30, 0, 0, PATH_INFOS, []),
    );
  });

  test.for([
    ["too old a protocol", wire(SERVER_MAGIC, 0x204), /protocol 2\.4, and 2\.5 or later/],
    ["a login script's output", wire(Buffer.from("Welcome!\n"), SERVER_MAGIC), /"Welcome!"/],
  ])("%s is named", async ([, greeting, reason]) => {
    const nix = new ScriptedNix(chunkBytes);
    await expect(nix.answers(ServeStore.open(nix.connection), greeting)).rejects.toThrow(reason);
  });
});

describe("a build's log", () => {
  test("is complete even if the result overtakes it", async () => {
    const { nix, store } = await open();
    const request = buildRequest();
    const logAtEnd = store.build(request).then(() => request.log.text);
    await nix.says(BUILT);
    for (const line of ["late\n", "later\n"]) {
      nix.stderr.write(line);
      await nix.says(described(OUT), NO_MORE_PATHS);
      await nix.clock.step();
    }
    expect(await nix.answers(logAtEnd, described(OUT), NO_MORE_PATHS)).toBe("late\nlater\n");
  });

  test("is not quoted as the cause of a later failure", async () => {
    const { nix, store } = await open();
    const building = store.build(buildRequest());
    nix.stderr.write("a secret\n");
    await nix.clock.step();
    await nix.answers(building, BUILT, described(OUT), NO_MORE_PATHS);
    const failure = store.pin([OUT]).catch((error) => error);
    await nix.exits(1, "error: disk full\n");
    expect(await failure).toMatchObject({
      kind: "lost",
      exitCode: 1,
      message: "error: disk full (exit code 1)",
    });
  });
});

describe("faults", () => {
  test.for([
    ["a path that nobody asked for", (store) => store.pathInfos([LIB]), described(OUT)],
    [
      "a path that is described twice",
      (store) => store.pathInfos([OUT]),
      wire(described(OUT), described(OUT)),
    ],
    ["what is no store path", (store) => store.pin([OUT]), wire(["/etc/passwd"])],
    ["an import that is not confirmed", (store) => store.importPaths(pathData(OUT)), wire(0)],
  ])("%s ends the session", async ([, operation, reply]) => {
    const { nix, store } = await open();
    await expect(nix.answers(operation(store), reply)).rejects.toMatchObject({
      kind: "garbled",
      peer: "ssh://a",
    });
    expect(store.connection.open).toBe(false);
  });

  test("a query stalls when no byte moves", async () => {
    const { nix, store } = await open();
    const failure = store.pin([OUT]).catch((error) => error);
    await nix.clock.step(STALL_MS - 1);
    expect(store.connection.open).toBe(true);
    await nix.clock.step(STALL_MS);
    expect(await failure).toMatchObject({ kind: "stalled" });
  });

  test.for([
    ["a build", (store) => store.build(buildRequest())],
    ["a substitution", (store) => store.substitute([OUT])],
  ])("%s may be silent for long, and ends when the session is closed", async ([, operation]) => {
    const { nix, store } = await open();
    const failure = operation(store).catch((error) => error);
    await nix.clock.step(10 * STALL_MS);
    const reason = new Error("cancelled");
    store.connection.close(reason);
    expect(await failure).toBe(reason);
  });

  test("an export that is abandoned ends the session", async () => {
    const { store } = await open();
    for await (const _ of store.exportPaths([infoOf(OUT)])) break;
    expect(store.connection.open).toBe(false);
  });
});
