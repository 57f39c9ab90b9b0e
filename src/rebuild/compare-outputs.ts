import { appendFile, open } from "node:fs/promises";
import { join } from "node:path";
import {
  narDigest,
  nix32,
  type PathData,
  type PathInfo,
  type StorePath,
  totalNarSize,
} from "../nix/index.ts";
import type { HeldOutputs } from "../scheduler/index.ts";
import type { KeptResults } from "./kept-results.ts";
import { differingFiles, listNar, type NarListing } from "./nar-listing.ts";
import type { OutputComparison } from "./report.ts";
import type { Subject } from "./subject.ts";

const MAX_NAMED_FILES = 100;

export interface Comparison {
  readonly outputs: readonly OutputComparison[];
  readonly warnings: readonly string[];
}

/** Stores spell a hash in hex or in base 32. */
export function narHashOf({ narHash }: PathInfo): string {
  return `sha256:${nix32(narDigest(narHash))}`;
}

/** Compares what the two stores say of an output, without looking into it. */
export function compareInfos(name: string, first: PathInfo, second?: PathInfo): OutputComparison {
  const only = (one = first, other = first): StorePath[] =>
    one.references.filter((path) => !other.references.includes(path));
  return {
    name,
    path: first.path,
    firstHash: narHashOf(first),
    secondHash: second ? narHashOf(second) : null,
    referencesOnlyInFirst: only(first, second),
    referencesOnlyInSecond: only(second, first),
    files: [],
    differingFiles: 0,
    kept: null,
  };
}

export function differs(output: OutputComparison): boolean {
  const references = output.referencesOnlyInFirst.length + output.referencesOnlyInSecond.length;
  return output.firstHash !== output.secondHash || references > 0;
}

/** Compares a rebuild with the first result. Only outputs whose hashes differ are fetched. */
export async function compareOutputs(
  subject: Subject,
  built: HeldOutputs,
  keptResults: KeptResults,
  signal: AbortSignal,
): Promise<Comparison> {
  const pairs = [...subject.outputs].map(([name, first]) => {
    const second = built.infos.find(({ path }) => path === first.path) as PathInfo;
    return { first, second, output: compareInfos(name, first, second) };
  });
  const changed = pairs.filter(({ output }) => output.firstHash !== output.secondHash);
  const warnings: string[] = [];
  const result = (): Comparison => ({ outputs: pairs.map(({ output }) => output), warnings });
  if (changed.length === 0) return result();

  const firsts = changed.map(({ first }) => first);
  const seconds = changed.map(({ second }) => second);
  let keeping = true;
  const stopKeeping = ({ message }: Error): undefined => {
    if (keeping) warnings.push(`the two results were not kept: ${message}`);
    keeping = false;
  };
  const directory = await keptResults
    .begin(totalNarSize([...firsts, ...seconds]))
    .catch(stopKeeping);
  const fileOf = (path: StorePath, side: string): string => {
    const name = changed.find(({ first }) => first.path === path)?.output.name ?? "";
    return join(directory ?? "", `${encodeURIComponent(name)}.${side}.nar`);
  };
  const listAll = async (
    paths: AsyncIterable<PathData>,
    side: string,
  ): Promise<Map<StorePath, NarListing | undefined>> => {
    const listings = new Map<StorePath, NarListing | undefined>();
    for await (const { info, nar } of paths) {
      const chunks = keeping ? copyingTo(fileOf(info.path, side), nar, stopKeeping) : nar;
      listings.set(info.path, await listNar(chunks));
    }
    return listings;
  };
  try {
    const after = await listAll(built.export(seconds), "second");
    const before = await listAll(subject.source.export(firsts, signal), "first");
    for (const pair of changed) {
      const { path } = pair.first;
      const [one, other] = [before.get(path), after.get(path)];
      if (!one || !other) warnings.push(`${path} has too many files to name those that differ`);
      const files = one && other ? differingFiles(one, other) : [];
      pair.output = {
        ...pair.output,
        files: files.slice(0, MAX_NAMED_FILES),
        differingFiles: files.length,
        kept: keeping ? { first: fileOf(path, "first"), second: fileOf(path, "second") } : null,
      };
    }
  } catch (error) {
    // The hashes have already settled the verdict.
    keeping = false;
    warnings.push(`the two results could not be read: ${(error as Error).message}`);
  }
  if (directory) await keptResults.finish(directory, keeping);
  return result();
}

/** Passes all chunks on, even after the file has failed. */
async function* copyingTo(
  path: string,
  chunks: AsyncIterable<Buffer>,
  onError: (error: Error) => undefined,
): AsyncGenerator<Buffer> {
  const file = await open(path, "ax", 0o600).catch(onError);
  try {
    for await (const chunk of chunks) {
      if (file) await appendFile(file, chunk).catch(onError);
      yield chunk;
    }
  } finally {
    await file?.close().catch(onError);
  }
}
