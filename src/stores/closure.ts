import type { PathInfo, StorePath } from "../nix/index.ts";
import type { PathSource } from "./copy-paths.ts";

interface InfoSource extends Pick<PathSource, "infos"> {
  /** Answers from memory, which spares a deep closure a wait for each of its levels. */
  knownInfo?(path: StorePath): PathInfo | undefined;
}

/** The roots and everything that they refer to, directly or not. */
export async function closureOf(
  source: InfoSource,
  roots: readonly StorePath[],
  signal: AbortSignal,
): Promise<PathInfo[]> {
  const closure: PathInfo[] = [];
  const seen = new Set(roots);
  const next = [...seen];
  const visit = (info: PathInfo): void => {
    closure.push(info);
    for (const path of info.references) if (!seen.has(path) && seen.add(path)) next.push(path);
  };
  while (next.length > 0) {
    const unknown: StorePath[] = [];
    for (let path = next.pop(); path; path = next.pop()) {
      const info = source.knownInfo?.(path);
      if (info) visit(info);
      else unknown.push(path);
    }
    if (unknown.length > 0) for (const info of await source.infos(unknown, signal)) visit(info);
  }
  return closure;
}
