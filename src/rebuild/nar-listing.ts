import { createHash, type Hash } from "node:crypto";
import { type NarNode, visitNar } from "../nix/index.ts";
import type { FileDifference } from "./report.ts";

/** A listing is held in memory, and a builder decides how long it is. */
const MAX_LISTING_BYTES = 64 * 1024 * 1024;
const BYTES_PER_ENTRY = 200;

type Entry = NarNode & { hash?: string };

/** By path. Names are Latin-1, a character per byte, since they need not be UTF-8. */
export type NarListing = ReadonlyMap<string, Entry>;

/** Consumes a NAR. Returns nothing if it has too many files to list. */
export async function listNar(
  nar: AsyncIterable<Buffer>,
  maxBytes = MAX_LISTING_BYTES,
): Promise<NarListing | undefined> {
  const listing = new Map<string, Entry>();
  let bytes = 0;
  let latest: { entry: Entry; hash: Hash } | undefined;
  const endLatest = (): unknown =>
    latest && Object.assign(latest.entry, { hash: latest.hash.digest("base64") });
  await visitNar(nar, {
    node(names, node) {
      endLatest();
      const path = `/${names.join("/")}`;
      latest = { entry: { ...node }, hash: createHash("sha256") };
      bytes += BYTES_PER_ENTRY + path.length + (node.type === "symlink" ? node.target.length : 0);
      if (bytes <= maxBytes) listing.set(path, latest.entry);
    },
    contents: (chunk) => latest?.hash.update(chunk),
  });
  endLatest();
  return bytes <= maxBytes ? listing : undefined;
}

/** The files that differ, sorted by path. */
export function differingFiles(first: NarListing, second: NarListing): FileDifference[] {
  return [...new Set([...first.keys(), ...second.keys()])].sort().flatMap((path) => {
    const change = changeOf(first.get(path), second.get(path));
    return change ? { path: Buffer.from(path, "latin1").toString(), change } : [];
  });
}

function changeOf(first?: Entry, second?: Entry): FileDifference["change"] | undefined {
  if (!first) return "only-second";
  if (!second) return "only-first";
  if (first.type === "symlink" && second.type === "symlink")
    return first.target === second.target ? undefined : "target";
  if (first.type === "regular" && second.type === "regular") {
    if (first.hash !== second.hash) return "contents";
    return first.executable === second.executable ? undefined : "executable";
  }
  return first.type === second.type ? undefined : "type";
}
