import {
  nixSays,
  type PathInfo,
  StoreError,
  type StorePath,
  type WorkerStore,
} from "../../nix/index.ts";
import { copyPaths } from "../../stores/index.ts";
import { MachineFault } from "../builders/fault.ts";
import type { HeldOutputs } from "../task/build-context.ts";

export interface ImportOptions {
  readonly signal: AbortSignal;
  /** The names of the outputs to import. By default, all. */
  readonly only?: readonly string[];
  /** Called before the first byte is written, if anything has to be. */
  beforeImport?(): void;
  onImported(info: PathInfo): void;
}

/** Imports those outputs that the store lacks, with the other outputs that they refer to. */
export async function importOutputs(
  store: WorkerStore,
  built: HeldOutputs,
  { signal, only, beforeImport, onImported }: ImportOptions,
): Promise<void> {
  const wanted = [...built.outputs].flatMap(([name, { path }]) =>
    only?.includes(name) === false ? [] : path,
  );
  const needed = closureAmong(built.infos, wanted);
  const expected = new Set([...built.spec.inputs, ...built.infos.map(({ path }) => path)]);
  const strays = strayReferences(needed, expected);
  const present = await store.pin([...needed.map(({ path }) => path), ...strays.keys()]);
  for (const [stray, referrer] of strays) {
    if (present.has(stray)) continue;
    throw new MachineFault("corrupt", `${referrer} refers to ${stray}, which nobody asked for`);
  }
  const missing = needed.filter(({ path }) => !present.has(path));
  if (missing.length === 0) return;
  beforeImport?.();
  await copyPaths(built, store, missing, { signal, onCopied: onImported }).catch((error: Error) => {
    const mismatch = error instanceof StoreError && nixSays("importMismatch", error);
    throw mismatch ? new MachineFault("corrupt", error.message) : error;
  });
}

function closureAmong(infos: readonly PathInfo[], roots: readonly StorePath[]): PathInfo[] {
  const reached = new Set(roots);
  for (const path of reached) {
    const references = infos.find((info) => info.path === path)?.references ?? [];
    for (const reference of references) reached.add(reference);
  }
  return infos.filter(({ path }) => reached.has(path));
}

/**
 * References to other paths than the expected ones, each with the output that has it. An honest
 * builder makes them if its copy of an input refers to more than the client's does. They are
 * accepted if the client has them, and never fetched.
 */
function strayReferences(
  infos: readonly PathInfo[],
  expected: ReadonlySet<StorePath>,
): Map<StorePath, StorePath> {
  return new Map(
    infos.flatMap(({ path, references }) =>
      references.filter((other) => !expected.has(other)).map((stray) => [stray, path] as const),
    ),
  );
}
