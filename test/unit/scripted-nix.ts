import { readFileSync } from "node:fs";
import { PassThrough, Readable, Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Connection } from "../../src/nix/connection.ts";
import { SteppedClock } from "../stepped-clock.ts";

export const STALL_MS = 60_000;
export const DELIVERIES = [
  { delivery: "whole", chunkBytes: Number.POSITIVE_INFINITY },
  { delivery: "a byte at a time", chunkBytes: 1 },
];

export const storePath = (name) => `/nix/store/${"0".repeat(32)}-${name}`;
export const [DRV, OUT, LIB] = ["app.drv", "app", "lib"].map(storePath);
export const NAR = readFileSync(new URL("../fixtures/tree.nar", import.meta.url));

export const infoOf = (path) => ({
  path,
  deriver: DRV,
  references: [LIB],
  narSize: NAR.length,
  narHash: `sha256:${"1".repeat(52)}`,
  ca: "",
  signatures: ["farm-1:signature"],
});

/**
 * Nix's wire format, written apart from the code under test. A number is a word, a string has its
 * length and padding, an array has its count, and a buffer stays as it is.
 */
export function wire(...values) {
  const encode = (value) => {
    if (Buffer.isBuffer(value)) return value;
    if (Array.isArray(value)) return wire(value.length, ...value);
    if (typeof value === "string") {
      const bytes = Buffer.from(value);
      return wire(bytes.length, bytes, Buffer.alloc(-bytes.length & 7));
    }
    const word = Buffer.alloc(8);
    word.writeBigUInt64LE(BigInt(value));
    return word;
  };
  return Buffer.concat(values.map(encode));
}

/** A path's info as both protocols take it in an import. */
export const infoOnWire = ({ deriver, narHash, references, narSize, signatures, ca }) =>
  wire(deriver, narHash, references, 0, narSize, 0, signatures, ca);

export const DERIVATION_ON_WIRE = wire(
  [wire("out", OUT, "", "")],
  [LIB],
  "x86_64-linux",
  "/bin/sh",
  ["-e"],
  [wire("name", "app")],
);

/** Nix keys a built output by the derivation's hash and the output's name. */
export function builtOutputOnWire(name, path) {
  const id = `sha256:${"a".repeat(64)}!${name}`;
  return wire(id, JSON.stringify({ id, outPath: path.split("/").at(-1), signatures: ["s"] }));
}

/** A request whose log collects what it is given. */
export function buildRequest() {
  const log = {
    text: "",
    phases: [],
    events: [],
    write(bytes) {
      log.text += bytes;
    },
    phase: (name) => log.phases.push(name),
    event: (event) => log.events.push(event),
  };
  const derivation = {
    outputs: [{ name: "out", path: OUT, hashAlgorithm: "", hash: "" }],
    inputs: [LIB],
    system: "x86_64-linux",
    builder: "/bin/sh",
    args: ["-e"],
    env: [["name", "app"]],
  };
  const options = { maxSilentSeconds: 10, timeoutSeconds: 20, maxLogBytes: 30, keepFailed: true };
  return { drvPath: DRV, derivation, options, log };
}

export async function* pathData(...paths) {
  for (const path of paths) yield { info: infoOf(path), nar: Readable.from([NAR]) };
}

export async function readExport(exported) {
  const nars = [];
  for await (const { info, nar } of exported) nars.push([info.path, await buffer(nar)]);
  return nars;
}

/** The far end of a connection. It says what the test tells it to, and keeps what it is sent. */
export class ScriptedNix {
  clock = new SteppedClock();
  stderr = new PassThrough();
  #stdout = new Readable({ objectMode: true, read() {} });
  #received = [];
  #chunkBytes;
  #exitCode;
  #end;

  constructor(chunkBytes = Number.POSITIVE_INFINITY) {
    this.#chunkBytes = chunkBytes;
    const write = (chunk, _, done) => {
      this.#received.push(chunk);
      done();
    };
    const pipes = {
      stdin: new Writable({ write }),
      stdout: this.#stdout,
      stderr: this.stderr,
      ended: new Promise((resolve) => {
        this.#end = resolve;
      }),
      exitCode: () => this.#exitCode,
      close: () => this.#end("killed by SIGTERM"),
    };
    this.connection = new Connection(pipes, {
      peer: "ssh://a",
      stallMs: STALL_MS,
      clock: this.clock,
    });
  }

  /** Each chunk comes in a turn of its own, so that the reader sees it alone. */
  async says(...values) {
    const bytes = wire(...values);
    for (let start = 0; start < bytes.length; start += this.#chunkBytes) {
      this.#stdout.push(bytes.subarray(start, start + this.#chunkBytes));
      await nextTurn();
    }
  }

  /** Gives an operation that is under way its reply, and returns its outcome. */
  async answers(operation, ...values) {
    const [outcome] = await Promise.all([operation, this.says(...values)]);
    return outcome;
  }

  /** What it has been sent since the last call. */
  async received() {
    await this.clock.step();
    await nextTurn();
    return Buffer.concat(this.#received.splice(0));
  }

  async exits(code, lastWords) {
    this.stderr.write(lastWords);
    await nextTurn();
    this.#exitCode = code;
    this.#stdout.push(null);
    this.#end(`exit code ${code}`);
  }
}
