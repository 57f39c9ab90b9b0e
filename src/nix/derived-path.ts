import { parseStorePath, type StorePath } from "./store-path.ts";
import type { WireReader } from "./wire/read.ts";

const MAX_LENGTH = 64 * 1024;

/** What a client asks a store for: a plain path, or some outputs of the .drv at that path. */
export interface DerivedPath {
  /** As the client wrote it. */
  readonly text: string;
  readonly path: StorePath;
  /** Absent for a plain path. */
  readonly outputs?: "all" | readonly string[];
  /** Whether the derivation is itself an output of the one at `path`. */
  readonly dynamic: boolean;
}

export function parseDerivedPath(text: string): DerivedPath {
  const [path = "", ...lists] = text.split("!");
  const last = lists.at(-1);
  const outputs = last === "*" ? "all" : last?.split(",");
  return { text, path: parseStorePath(path), outputs, dynamic: lists.length > 1 };
}

export function readDerivedPaths(reader: WireReader): Promise<DerivedPath[]> {
  return reader.list(async () => parseDerivedPath(await reader.text(MAX_LENGTH)));
}
