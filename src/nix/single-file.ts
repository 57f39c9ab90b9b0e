import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import { contentAddressedPath } from "./content-address.ts";
import { visitNar } from "./nar.ts";
import type { PathData } from "./path-info.ts";
import { nix32, parseStorePath } from "./store-path.ts";
import { WireError } from "./wire/read.ts";
import { message, str } from "./wire/write.ts";

const BEFORE_CONTENTS = ["nix-archive-1", "(", "type", "regular", "contents"];

/**
 * A content-addressed store path that holds one file. Any store takes it, even from a user whom it
 * does not trust.
 */
export function singleFilePath(storeDir: string, name: string, text: string): PathData {
  const nar = message(...[...BEFORE_CONTENTS, text, ")"].map((token) => str(token)));
  const hash = createHash("sha256").update(nar).digest();
  const placeholder = parseStorePath(`${storeDir}/${"0".repeat(32)}-${name}`);
  const address = { path: placeholder, ca: `fixed:r:sha256:${nix32(hash)}`, references: [] };
  const path = contentAddressedPath(address) ?? placeholder;
  const info = {
    ...address,
    path,
    deriver: undefined,
    narHash: hash.toString("hex"),
    narSize: nar.length,
    signatures: [],
  };
  return { info, nar: Readable.from([nar]) };
}

/** Consumes the NAR of a plain file, such as a .drv, and returns the file's contents. */
export async function readSingleFile(nar: AsyncIterable<Buffer>): Promise<Buffer> {
  const chunks: Buffer[] = [];
  await visitNar(nar, {
    node(_, { type }) {
      if (type !== "regular") throw new WireError("the path is not a plain file");
    },
    contents: (chunk) => chunks.push(chunk),
  });
  return Buffer.concat(chunks);
}

/**
 * An empty file under a made-up name. Only a store that takes unsigned paths from us imports it.
 */
export function unsignedPath(storeDir: string): PathData {
  const { info, nar } = singleFilePath(storeDir, "drover-check", "");
  const path = parseStorePath(`${storeDir}/${"d".repeat(32)}-drover-check`);
  return { info: { ...info, path, ca: "" }, nar };
}
