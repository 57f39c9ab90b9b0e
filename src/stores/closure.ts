import type { PathInfo, StorePath } from "../nix/index.ts";
import type { PathSource } from "./copy-paths.ts";

/** The roots and everything that they refer to, directly or not. */
export async function closureOf(
  source: Pick<PathSource, "infos">,
  roots: readonly StorePath[],
  signal: AbortSignal,
): Promise<PathInfo[]> {
  const closure: PathInfo[] = [];
  const seen = new Set(roots);
  for (let next = [...seen]; next.length > 0; ) {
    const infos = await source.infos(next, signal);
    for (const info of infos) closure.push(info);
    next = infos
      .flatMap(({ references }) => references)
      .filter((path) => !seen.has(path) && seen.add(path));
  }
  return closure;
}
