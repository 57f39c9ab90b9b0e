import { setTimeout as sleep } from "node:timers/promises";
import { EndOfStreamError, WireError, type WireReader } from "./wire/read.ts";
import { u64 } from "./wire/write.ts";

/**
 * How much of what a peer prints instead of a greeting is quoted, and how long the rest of it is
 * waited for.
 */
const MAX_QUOTED_BYTES = 400;
const QUOTE_WAIT_MS = 500;

interface Greeting {
  readonly magic: number;
  readonly major: number;
  readonly oldestMinor: number;
}

/** What answered is not a Nix that we can talk to. `exited` means that it printed text and left. */
export class GreetingError extends WireError {
  constructor(
    readonly problem: "stray-output" | "exited" | "old-protocol",
    message: string,
  ) {
    super(message);
  }
}

export function encodeVersion(major: number, minor: number): Buffer {
  return u64(major * 256 + minor);
}

/** Consumes the peer's magic number and version, and returns its minor version. */
export async function readGreeting(
  reader: WireReader,
  { magic, major, oldestMinor }: Greeting,
): Promise<number> {
  const first = await reader.some(8);
  const expected = u64(magic);
  const start = expected.subarray(0, first.length).equals(first)
    ? await reader.exactly(8 - first.length)
    : undefined;
  const found = start ? Buffer.concat([first, start]) : first;
  if (!found.equals(expected)) throw await strayOutputError(reader, found, expected);
  const version = await reader.u64();
  if (Math.floor(version / 256) !== major || version % 256 < oldestMinor) {
    throw new GreetingError(
      "old-protocol",
      `it speaks protocol ${Math.floor(version / 256)}.${version % 256}, and ` +
        `${major}.${oldestMinor} or later is needed`,
    );
  }
  return version % 256;
}

/** Consumes what the peer prints up to its real greeting, if one follows, and quotes it. */
async function strayOutputError(
  reader: WireReader,
  start: Buffer,
  greeting: Buffer,
): Promise<GreetingError> {
  let output = start;
  async function readRest(): Promise<void> {
    while (output.length < MAX_QUOTED_BYTES && !output.includes(greeting))
      output = Buffer.concat([output, await reader.some(MAX_QUOTED_BYTES - output.length)]);
  }
  const ended = await Promise.race([
    readRest().then(
      () => false,
      (error) => error instanceof EndOfStreamError,
    ),
    sleep(QUOTE_WAIT_MS, false, { ref: false }),
  ]);
  const text = output
    .subarray(0, output.includes(greeting) ? output.indexOf(greeting) : undefined)
    .toString();
  const quote = JSON.stringify(text.trim() || text);
  const got = `expected Nix's greeting but got ${quote}`;
  const question = "Does a login script print that and exit, or has the account no shell?";
  return ended
    ? new GreetingError("exited", `${got}, and Nix never started. ${question}`)
    : new GreetingError("stray-output", `${got}. Does a login script print something?`);
}
