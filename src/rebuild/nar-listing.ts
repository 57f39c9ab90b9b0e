import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import { WireError, WireReader } from "../nix/index.ts";
import type { FileDifference } from "./report.ts";

/** PATH_MAX. */
const MAX_TOKEN = 4096;
/** A listing is held in memory, and a builder decides how long it is. */
const MAX_LISTING_BYTES = 64 * 1024 * 1024;
const BYTES_PER_ENTRY = 200;

type Entry =
  | { readonly type: "directory" }
  | { readonly type: "symlink"; readonly target: string }
  | { readonly type: "regular"; readonly executable: boolean; readonly hash: string };

/** By path. Names are Latin-1, a character per byte, since they need not be UTF-8. */
export type NarListing = ReadonlyMap<string, Entry>;

/** Consumes a NAR. Returns nothing if it has too many files to list. */
export async function listNar(
  nar: AsyncIterable<Buffer>,
  maxBytes = MAX_LISTING_BYTES,
): Promise<NarListing | undefined> {
  const reader = new WireReader(Readable.from(nar, { objectMode: false }));
  const listing = new Map<string, Entry>();
  let bytes = 0;
  const token = async (): Promise<string> => (await reader.bytes(MAX_TOKEN)).toString("latin1");
  const expect = async (...tokens: string[]): Promise<void> => {
    for (const expected of tokens)
      if ((await token()) !== expected) throw new WireError(`a NAR lacks "${expected}"`);
  };
  const add = (path: string, entry: Entry): void => {
    bytes += BYTES_PER_ENTRY + path.length + (entry.type === "symlink" ? entry.target.length : 0);
    if (bytes <= maxBytes) listing.set(path || "/", entry);
  };
  const readNode = async (path: string): Promise<void> => {
    await expect("(", "type");
    const type = await token();
    if (type === "directory") {
      add(path, { type });
      while ((await token()) === "entry") {
        await expect("(", "name");
        const name = await token();
        await expect("node");
        await readNode(`${path}/${name}`);
        await expect(")");
      }
      return;
    }
    if (type === "symlink") {
      await expect("target");
      add(path, { type, target: await token() });
    } else {
      const executable = (await token()) === "executable";
      if (executable) await expect("", "contents");
      add(path, { type: "regular", executable, hash: await hashContents(reader) });
    }
    await expect(")");
  };
  await expect("nix-archive-1");
  await readNode("");
  if (!(await reader.atEnd())) throw new WireError("a NAR goes on after its end");
  return bytes <= maxBytes ? listing : undefined;
}

async function hashContents(reader: WireReader): Promise<string> {
  const size = await reader.u64();
  const hash = createHash("sha256");
  for await (const chunk of reader.stream(size)) hash.update(chunk);
  await reader.exactly((8 - (size % 8)) % 8);
  return hash.digest("base64");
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
