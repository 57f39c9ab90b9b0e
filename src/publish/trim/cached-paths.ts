import { basename } from "node:path";
import { hashPartOf, readNarinfo } from "../cache/narinfo.ts";
import type { ListedObject } from "../cache/object-store.ts";
import type { CacheScan } from "./cache-scan.ts";

export const HASH = "[0-9a-df-np-sv-z]";
const NARINFO = new RegExp(`^${HASH}{32}\\.narinfo$`);

/** One narinfo. There may be millions, so it keeps little. */
export interface CachedPath extends ListedObject {
  /** Their hash parts, one after the other. */
  readonly references: string;
  /** The last part of the NAR's URL. */
  readonly nar: string;
  readonly deriver: string | undefined;
}

/** Owns the graph of the paths in one cache, by their hash parts. */
export class CachedPaths {
  #paths = new Map<string, CachedPath>();

  constructor(readonly scan: CacheScan) {}

  get all(): ReadonlyMap<string, CachedPath> {
    return this.#paths;
  }

  /** Reads the narinfos that are new since the last call. One that cannot be read may name any. */
  async refresh(): Promise<void> {
    const { scan } = this;
    const paths = new Map<string, CachedPath>();
    const unread: ListedObject[] = [];
    for await (const object of scan.store.list("", scan.signal)) {
      if (!NARINFO.test(object.key)) continue;
      const known = this.#paths.get(hashPartOf(object.key));
      if (known?.modifiedAt === object.modifiedAt) paths.set(hashPartOf(known.key), known);
      else unread.push(object);
    }
    await scan.each(unread, async ({ key, size, modifiedAt }) => {
      const links = await readNarinfo(scan.store, hashPartOf(key), scan.signal);
      if (!links) throw new Error(`${key} is listed, and cannot be read`);
      const references = copy(links.references.map(hashPartOf).join(""));
      const nar = copy(basename(links.url.replace(/\?.*/, "")));
      const deriver = links.deriver && copy(hashPartOf(links.deriver));
      paths.set(hashPartOf(key), { key, size, modifiedAt, references, nar, deriver });
    });
    this.#paths = paths;
  }

  /** The roots and all that they refer to. */
  closure(roots: Iterable<string>): Set<string> {
    const reached = new Set(roots);
    for (const hash of reached) for (const other of this.#referencesOf(hash)) reached.add(other);
    return reached;
  }

  /** The paths that are not kept, in rounds. Nothing in a round or a later one refers into it. */
  *rounds(kept: ReadonlySet<string>): Generator<CachedPath[]> {
    const referrers = new Map<string, number>();
    for (const hash of this.#paths.keys()) if (!kept.has(hash)) referrers.set(hash, 0);
    const count = (hash: string, change: number): string[] =>
      this.#referencesOf(hash).filter((other) => {
        const before = referrers.get(other);
        if (before !== undefined) referrers.set(other, before + change);
        return before !== undefined && before + change === 0;
      });
    for (const hash of referrers.keys()) count(hash, 1);
    let round = [...referrers].flatMap(([hash, left]) => (left === 0 ? hash : []));
    for (; round.length > 0; round = round.flatMap((hash) => count(hash, -1)))
      yield round.map((hash) => this.#paths.get(hash) as CachedPath);
  }

  #referencesOf(hash: string): string[] {
    return (this.#paths.get(hash)?.references.match(/.{32}/g) ?? []).filter(
      (other) => other !== hash,
    );
  }
}

/** A part of a string keeps the whole in memory. A copy does not. */
function copy(text: string): string {
  return Buffer.from(text, "latin1").toString("latin1");
}
