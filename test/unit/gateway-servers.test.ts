import { Readable } from "node:stream";
import { describe, expect, test, vi } from "vitest";
import { ClientLink } from "../../src/gateway/client-link.ts";
import { speakServe } from "../../src/gateway/serve-server.ts";
import { speakWorker } from "../../src/gateway/worker-server.ts";
import { DELIVERIES, DERIVATION_ON_WIRE, DRV, LIB, OUT, wire } from "./scripted-nix.ts";

const LAST = 0x616c7473;
const ERROR = 0x63787470;
const WORKER_GREETING = wire(0x6e697863, 0x123, 0, 0);
const SERVE_GREETING = wire(0x390c9deb, 0x207);
const FAILED = { status: "PermanentFailure", message: "exit 1", outputs: new Map() };

/** Has a server read all of `request`, and returns what it has written to each descriptor. */
async function converse(speak, request, { chunkBytes = request.length, ...more } = {}) {
  const chunks = [];
  for (let at = 0; at < request.length; at += Math.min(chunkBytes, request.length))
    chunks.push(request.subarray(at, at + chunkBytes));
  const written = { 1: [], 2: [] };
  const write = (fd, bytes) => written[fd].push(bytes);
  const relay = {
    input: Readable.from(chunks),
    write,
    writeLog: write,
    caughtUp() {},
    gather() {},
  };
  const link = new ClientLink(relay);
  await speak({
    link,
    reader: link.reader,
    relay,
    valid: async (paths) => paths.filter((path) => path === LIB),
    servedInfos: async () => [],
    discardInput() {},
    trusted: true,
    ...more,
  });
  return { out: Buffer.concat(written[1]), log: Buffer.concat(written[2]).toString() };
}

const tail = ({ out }, expected) =>
  [out.subarray(-expected.length), expected].map((bytes) => bytes.toString("hex"));
const expectEnd = (conversation, ...values) => {
  const [actual, expected] = tail(conversation, wire(...values));
  expect(actual).toBe(expected);
};

describe.for(DELIVERIES)("with requests that arrive $delivery", ({ chunkBytes }) => {
  test("the worker server answers each in turn", async () => {
    const requests = wire(WORKER_GREETING, 1, LIB, 1, OUT, 31, [LIB, OUT], 0, 26, OUT);
    const conversation = await converse(speakWorker, requests, { chunkBytes });
    expectEnd(conversation, LAST, 1, LAST, 0, LAST, [LIB], LAST, 0);
  });

  test("the serve server passes a build's limits on, and its log goes to standard error", async () => {
    const build = vi.fn(async (_, subscriber) => {
      subscriber.log(Buffer.from("a line\n"), { build: "x", end: 7 });
      return FAILED;
    });
    const requests = wire(
      SERVE_GREETING,
      1,
      1,
      0,
      [LIB, OUT],
      8,
      DRV,
      DERIVATION_ON_WIRE,
      10,
      20,
      30,
      0,
      0,
      1,
    );
    const conversation = await converse(speakServe, requests, { chunkBytes, build });
    expectEnd(conversation, [LIB], 3, "exit 1", 0, 0, 0, 0, []);
    expect(conversation.log).toBe("a line\n");
    expect(build.mock.calls[0][0]).toMatchObject({
      drvPath: DRV,
      limits: { maxSilentSeconds: 10, timeoutSeconds: 20, maxLogBytes: 30 },
    });
  });
});

test.for([
  [true, 1],
  [false, 2],
])("the worker server tells a client its trust (%s)", async ([trusted, word]) => {
  expectEnd(await converse(speakWorker, WORKER_GREETING, { trusted }), word, LAST);
});

test("a worker conversation survives an error in an answer", async () => {
  const servedInfos = () => Promise.reject(new Error("the \x1b[31mstore\x1b[0m is away"));
  const conversation = await converse(speakWorker, wire(WORKER_GREETING, 26, OUT, 1, LIB), {
    servedInfos,
  });
  expect(conversation.out.includes(wire(ERROR))).toBe(true);
  expect(conversation.out.toString()).toContain("drover: the store is away");
  expectEnd(conversation, LAST, 1);
});

test.for([
  ["an operation that is refused", wire(20, 1, LIB), "cannot collect"],
  ["an unknown operation", wire(999, 1, LIB), "asked for something else"],
  ["a path that is none", wire(1, "/etc/passwd", 1, LIB), "/etc/passwd"],
  ["a string past the limit", wire(1, 2 ** 40), "drover: "],
])("%s ends a worker conversation with the reason", async ([, request, reason]) => {
  const valid = vi.fn();
  const { out } = await converse(speakWorker, wire(WORKER_GREETING, request), { valid });
  expect(out.toString()).toContain(reason);
  expect(valid).not.toHaveBeenCalled();
});

test("the serve server names the other protocol for what it cannot do", async () => {
  await expect(converse(speakServe, wire(SERVE_GREETING, 5))).rejects.toThrow("ssh-ng://");
});

test.for([speakServe, speakWorker])("a client that is no Nix is refused", async (speak) => {
  await expect(converse(speak, Buffer.from("GET / HTTP/1.1\r\n"))).rejects.toThrow();
});

describe("the greeting", () => {
  const FEATURE = "realisation-with-path-not-hash";
  const NIX_2_35 = wire(0x6e697863, 0x126, [FEATURE, "another"], 0, 0);
  const times = { startedAt: 7, stoppedAt: 9, cpu: [5, undefined] };
  const id = `sha256:${"0".repeat(64)}!out`;
  const session = {
    store: { signed: (_, realisation) => realisation },
    buildGraph: async () =>
      new Map([
        [`${DRV}!out`, { status: "Built", message: "", times, outputs: new Map([[id, OUT]]) }],
      ]),
  };
  const BUILD = wire(46, [`${DRV}!out`], 0);

  test("offers 1.38, and leaves Lix with the layouts of 1.35", async () => {
    const conversation = await converse(speakWorker, wire(WORKER_GREETING, BUILD), session);
    expect(conversation.out.subarray(0, 16)).toEqual(wire(0x6478696f, 0x126));
    expect(conversation.out.includes(FEATURE)).toBe(false);
    expect(conversation.out.includes(wire(`${DRV}!out`, 0, "", 1, 0, 7, 9, 1, id))).toBe(true);
  });

  test("gives Nix 2.35 the CPU times, and outputs by name", async () => {
    const conversation = await converse(speakWorker, wire(NIX_2_35, BUILD), session);
    expect(conversation.out.subarray(16).indexOf(wire([FEATURE]))).toBe(0);
    expectEnd(conversation, LAST, 1, `${DRV}!out`, 0, "", 1, 0, 7, 9, 1, 5, 0, 1, "out", OUT, []);
  });

  test("lets Nix 2.35 register and ask for realisations by the .drv's path", async () => {
    const known = new Map();
    const realisations = {
      register: async (key, value) => known.set(key, value),
      find: async (key) => known.get(key),
    };
    const requests = wire(NIX_2_35, 42, DRV, "out", OUT, ["a:b"], 43, DRV, "out", 43, DRV, "dev");
    expectEnd(
      await converse(speakWorker, requests, { realisations }),
      LAST,
      LAST,
      1,
      OUT,
      ["a:b"],
      LAST,
      0,
    );
    expect([...known.keys()]).toEqual([`${DRV}!out`]);
  });
});

test("over the serve protocol, a .drv stands for its outputs, and a failure has Nix's exit code", async () => {
  const buildGraph = vi.fn(async () => new Map([[DRV, FAILED]]));
  const request = wire(SERVE_GREETING, 6, [DRV], 0, 20, 0, 0, 0, 0);
  expectEnd(await converse(speakServe, request, { buildGraph }), 100, "drover: exit 1");
  const [targets, , limits] = buildGraph.mock.calls[0];
  expect([targets[0].outputs, limits.timeoutSeconds]).toEqual(["all", 20]);
});
