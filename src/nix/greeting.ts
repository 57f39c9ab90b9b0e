import { WireError, type WireReader } from "./wire/read.ts";
import { u64 } from "./wire/write.ts";

interface Greeting {
  readonly magic: number;
  readonly major: number;
  readonly oldestMinor: number;
}

export function encodeVersion(major: number, minor: number): Buffer {
  return u64(major * 256 + minor);
}

/** Consumes the peer's magic number and version, and returns its minor version. */
export async function readGreeting(reader: WireReader, { magic, major, oldestMinor }: Greeting): Promise<number> {
  const first = await reader.some(8);
  const expected = u64(magic);
  const start = expected.subarray(0, first.length).equals(first) ? await reader.exactly(8 - first.length) : undefined;
  const found = start ? Buffer.concat([first, start]) : first;
  if (!found.equals(expected)) {
    throw new WireError(
      `expected Nix's greeting but got ${JSON.stringify(found.toString())}. Does a login script print something?`,
    );
  }
  const version = await reader.u64();
  if (Math.floor(version / 256) !== major || version % 256 < oldestMinor) {
    throw new WireError(
      `it speaks protocol ${Math.floor(version / 256)}.${version % 256}, and ${major}.${oldestMinor} or later is needed`,
    );
  }
  return version % 256;
}
