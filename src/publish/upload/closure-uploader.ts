import { LRUCache } from "lru-cache";
import pLimit, { type LimitFunction } from "p-limit";
import { dependenciesFirst, type PathInfo, type StorePath } from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import { ATTESTATION_CONTENT_TYPE, type AttestationSource } from "../provenance/attestation.ts";
import { type CacheClient, CacheUnavailable } from "./cache-client.ts";
import type { CacheSettings } from "./cache-settings.ts";
import { formatNarinfo, narinfoKey } from "./narinfo.ts";
import type { ObjectSender } from "./object-sender.ts";
import type { UploadSource } from "./store-reader.ts";
import type { UploadTotals } from "./upload-report.ts";
import type { UpstreamCaches } from "./upstream-caches.ts";

/** Somebody may delete from the cache, so what it had is believed only for this long. */
const BELIEVE_MS = 60_000;
const MAX_BELIEVED = 50_000;

export interface ClosureUploaderDeps extends AttestationSource {
  readonly clock: Clock;
  readonly settings: CacheSettings;
  readonly cache: CacheClient;
  readonly sender: ObjectSender;
  readonly upstream: UpstreamCaches;
  readonly totals: UploadTotals;
}

/** Names the path that failed. Its referrers fail with the same error. */
class PathFailure extends Error {}

/**
 * Publishes closures in one cache. NARs go in any order. A narinfo goes only after its NAR, its
 * provenance and the narinfos of its references, so a reader never finds a broken closure.
 */
export class ClosureUploader {
  /** When each path was last known to be available with all its closure. */
  readonly #complete = new LRUCache<StorePath, number>({ max: MAX_BELIEVED });
  readonly #underWay = new Map<StorePath, Promise<void>>();
  readonly #lookUps: LimitFunction;
  readonly #narinfos: LimitFunction;

  constructor(readonly deps: ClosureUploaderDeps) {
    this.#lookUps = pLimit(deps.settings.parallel);
    this.#narinfos = pLimit(deps.settings.parallel);
  }

  /** Settles only when nothing of the closure is being read any more. */
  async upload(source: UploadSource, roots: readonly PathInfo[]): Promise<void> {
    const rootPaths = new Set(roots.map(({ path }) => path));
    const published = new Map<StorePath, Promise<void>>();
    for (const info of dependenciesFirst(await this.#closure(source, roots))) {
      const { path } = info;
      const references = info.references.flatMap((other) => published.get(other) ?? []);
      const publishing =
        this.#underWay.get(path) ?? this.#start(source, info, references, rootPaths.has(path));
      published.set(path, publishing);
    }
    await allSettledOrThrow([...published.values()]);
  }

  /** Leaves out the references that are known to be complete. */
  async #closure(source: UploadSource, roots: readonly PathInfo[]): Promise<PathInfo[]> {
    const closure: PathInfo[] = [];
    const seen = new Set(roots.map(({ path }) => path));
    for (let level = roots; level.length > 0; ) {
      for (const info of level) closure.push(info);
      const next = level
        .flatMap(({ references }) => references)
        .filter((path) => !seen.has(path) && seen.add(path) && !this.#isComplete(path));
      level = next.length > 0 ? await source.infos(next, this.deps.cache.signal) : [];
      const absent = next.find((path, index) => level[index]?.path !== path);
      if (absent) throw new Error(`${absent} is referred to, and missing from the store`);
    }
    return closure;
  }

  #isComplete(path: StorePath): boolean {
    const since = this.#complete.get(path);
    return since !== undefined && this.deps.clock.now() - since < BELIEVE_MS;
  }

  #start(
    source: UploadSource,
    info: PathInfo,
    references: readonly Promise<void>[],
    isRoot: boolean,
  ): Promise<void> {
    const { path } = info;
    const publishing = this.#publish(source, info, references, isRoot)
      .then(() => void this.#complete.set(path, this.deps.clock.now()))
      .catch((error: Error) => {
        if (error instanceof CacheUnavailable || error instanceof PathFailure) throw error;
        throw new PathFailure(`${path}: ${error.message}`);
      })
      .finally(() => this.#underWay.delete(path));
    this.#underWay.set(path, publishing);
    return publishing;
  }

  async #publish(
    source: UploadSource,
    info: PathInfo,
    references: readonly Promise<void>[],
    isRoot: boolean,
  ): Promise<void> {
    const { cache, sender, settings, totals } = this.deps;
    const key = narinfoKey(info.path);
    const found = !isRoot && this.#isComplete(info.path) ? "known" : await this.#lookUp(key);
    if (found !== "absent") {
      // The cache may have the path from somebody who had no provenance for it.
      if (found === "present" && isRoot) await this.#sendProvenance(info);
      await Promise.all(references);
      if (found !== "known") totals[found]++;
      return;
    }
    const file = await sender.sendNar(source, info);
    totals.bytes += file.size;
    await this.#sendProvenance(info);
    await Promise.all(references);
    const narinfo = formatNarinfo(info, file, settings.key.signPath(info));
    const result = await this.#narinfos(() => cache.put(key, narinfo, "text/x-nix-narinfo"));
    totals[result === "created" ? "uploaded" : "present"]++;
  }

  #lookUp(key: string): Promise<"present" | "upstream" | "absent"> {
    const { cache, upstream } = this.deps;
    return this.#lookUps(async () => {
      if (await cache.has(key)) return "present";
      return (await upstream.has(key, cache.signal)) ? "upstream" : "absent";
    });
  }

  #sendProvenance({ path, narHash }: PathInfo): Promise<void> {
    const { cache } = this.deps;
    return this.#narinfos(async () => {
      for (const { key, body } of await this.deps.attestationsOf(path, narHash))
        if (!(await cache.has(key))) await cache.put(key, body, ATTESTATION_CONTENT_TYPE);
    });
  }
}

async function allSettledOrThrow(work: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(work))
    if (result.status === "rejected") throw result.reason;
}
