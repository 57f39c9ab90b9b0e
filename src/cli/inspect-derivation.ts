import { existsSync, readFileSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { locateStore, realPath } from "../build-hook/index.ts";
import { ownNix } from "../daemon/index.ts";
import type { Needs } from "../machines/index.ts";
import {
  type Derivation,
  parseDerivation,
  parseStorePath,
  type StorePath,
  storeDirFromEnv,
} from "../nix/index.ts";
import { type Input, largestInputs, needsOf } from "../scheduler/index.ts";
import { closureOf, LocalStore } from "../stores/index.ts";
import { systemClock } from "../time/index.ts";

/**
 * What a derivation needs, and the heaviest of its inputs that have been built. `name` is its store
 * path or its file.
 */
export async function inspectDerivation(
  name: string,
  settings: ReadonlyMap<string, string>,
): Promise<{ needs: Needs; inputs: Input[] }> {
  try {
    const file = existsSync(name) ? realpathSync(name) : undefined;
    const drvPath = parseStorePath(`${storeDirFromEnv()}/${basename(file ?? name)}`);
    const setting = settings.get("store") ?? "auto";
    const layout = locateStore(setting, drvPath, process.env, process.cwd());
    const read = (path: StorePath): Derivation =>
      parseDerivation(readFileSync(realPath(layout, path)));
    const derivation = file ? parseDerivation(readFileSync(file)) : read(drvPath);
    // The answer is of use without them, as when the file is in another store.
    const source = new LocalStore({ uri: layout.uri, nix: ownNix() }, systemClock);
    const inputs = await builtInputs(derivation, read, source).catch(() => []);
    return { needs: needsOf(derivation), inputs };
  } catch (error) {
    throw new Error(`cannot read ${name} as a .drv file: ${(error as Error).message}`);
  }
}

async function builtInputs(
  derivation: Derivation,
  read: (path: StorePath) => Derivation,
  source: LocalStore,
): Promise<Input[]> {
  const { signal } = new AbortController();
  const outputs = [...derivation.inputDerivations].flatMap(([path, wanted]) =>
    read(path).outputs.flatMap((output) => (wanted.includes(output.name) && output.path) || []),
  );
  try {
    const valid = await source.validPaths([...derivation.inputs, ...outputs], signal);
    return largestInputs(await closureOf(source, [...valid], signal)).map(({ path, narSize }) => ({
      path,
      narSize,
    }));
  } finally {
    source.close();
  }
}
