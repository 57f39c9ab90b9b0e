import { LRUCache } from "lru-cache";
import pLimit, { type LimitFunction } from "p-limit";
import { dependenciesFirst, type PathInfo, type StorePath } from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import { backoffMs } from "../../time/index.ts";
import { formatNarinfo, hashPartOf, type NarFile } from "../cache/narinfo.ts";
import { FRESH_MS } from "../cache/records.ts";
import { ATTESTATION_CONTENT_TYPE, type AttestationSource } from "../provenance/attestation.ts";
import { type CacheClient, CacheUnavailable } from "./cache-client.ts";
import type { CacheSettings } from "./cache-settings.ts";
import type { NeededMarks } from "./needed-marks.ts";
import type { ObjectSender } from "./object-sender.ts";
import type { UploadSource } from "./store-reader.ts";
import type { UploadTotals } from "./upload-report.ts";
import { isLasting, UploadFailure } from "./upload-target.ts";
import type { UpstreamCaches } from "./upstream-caches.ts";

/** Somebody may delete from the cache, so what it had is believed only for this long. */
const BELIEVE_MS = 60_000;
const MAX_REMEMBERED = 50_000;
/** All that refer to a path that has failed share its failure for this long. */
const RETRY_PATH = { firstMs: 500, longestMs: 300_000 };

export interface ClosureUploaderDeps extends AttestationSource {
  readonly clock: Clock;
  readonly settings: CacheSettings;
  readonly cache: CacheClient;
  readonly sender: ObjectSender;
  readonly upstream: UpstreamCaches;
  readonly marks: NeededMarks;
  readonly totals: UploadTotals;
  /** Runs the upload of something that a cache need not take. */
  optionally(what: string, send: () => Promise<unknown>): Promise<void>;
}

/** Names the path that failed. Its referrers fail with the same error. */
class PathFailure extends UploadFailure {}

interface SentNar extends NarFile {
  readonly narHash: string;
  /** When its upload began. It is 0 if the cache had it already. */
  readonly sentAt: number;
}

const remembered = <V extends object | number>(): LRUCache<StorePath, V> =>
  new LRUCache<StorePath, V>({ maxSize: MAX_REMEMBERED, sizeCalculation: () => 1 });

/**
 * Publishes closures in one cache. NARs go in any order. A narinfo goes only after its NAR, its
 * provenance and the narinfos of its references, so a reader never finds a broken closure.
 */
export class ClosureUploader {
  /** When each path was last known to be available with all its closure. */
  readonly #complete = remembered<number>();
  /** The NARs of paths whose narinfos are still waiting. */
  readonly #sent = remembered<SentNar>();
  readonly #failed = remembered<{ error: PathFailure; count: number; until: number }>();
  readonly #underWay = new Map<StorePath, Promise<void>>();
  readonly #lookUps: LimitFunction;
  readonly #narinfos: LimitFunction;

  constructor(readonly deps: ClosureUploaderDeps) {
    this.#lookUps = pLimit(deps.settings.parallel);
    this.#narinfos = pLimit(deps.settings.parallel);
  }

  /** Settles only when nothing of the closure is being read any more. */
  async upload(source: UploadSource, roots: readonly PathInfo[]): Promise<void> {
    const startedAt = this.deps.clock.now();
    const rootPaths = new Set(roots.map(({ path }) => path));
    const published = new Map<StorePath, Promise<void>>();
    const closure = await this.#closure(source, roots);
    // A root is mostly new, so it is marked only if it turns out to be there.
    const others = closure.filter(({ path }) => !rootPaths.has(path) && !this.#underWay.has(path));
    await this.deps.marks.mark(others.map(({ path }) => hashPartOf(path)));
    for (const info of dependenciesFirst(closure)) {
      const { path } = info;
      const references = info.references.flatMap((other) => published.get(other) ?? []);
      const publish = (): Promise<void> =>
        this.#publish(source, info, { references, isRoot: rootPaths.has(path), startedAt });
      published.set(path, this.#underWay.get(path) ?? this.#start(path, publish));
    }
    await allSettledOrThrow([...published.values()]);
  }

  retryNow(): void {
    this.#failed.clear();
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

  #start(path: StorePath, publish: () => Promise<void>): Promise<void> {
    const { clock } = this.deps;
    const failed = this.#failed.get(path);
    const publishing = (
      failed && clock.now() < failed.until ? Promise.reject(failed.error) : publish()
    )
      .then(() => {
        this.#complete.set(path, clock.now());
        this.#failed.delete(path);
        this.#sent.delete(path);
      })
      .catch((cause: Error) => {
        if (cause instanceof CacheUnavailable || cause instanceof PathFailure) throw cause;
        const error = new PathFailure(`${path}: ${cause.message}`, isLasting(cause));
        const count = (failed?.count ?? 0) + 1;
        this.#failed.set(path, { error, count, until: clock.now() + backoffMs(RETRY_PATH, count) });
        throw error;
      })
      .finally(() => this.#underWay.delete(path));
    this.#underWay.set(path, publishing);
    return publishing;
  }

  async #publish(
    source: UploadSource,
    info: PathInfo,
    {
      references,
      isRoot,
      startedAt,
    }: { references: readonly Promise<void>[]; isRoot: boolean; startedAt: number },
  ): Promise<void> {
    const { cache, settings, totals, clock } = this.deps;
    const { path } = info;
    const found = !isRoot && this.#isComplete(path) ? "known" : await this.#lookUp(path);
    if (found !== "absent") {
      // The cache may have the path from somebody who had no provenance for it.
      if (found === "present" && isRoot) await this.#sendProvenance(info);
      await Promise.all(references);
      if (found !== "known") totals[found]++;
      return;
    }
    const file = await this.#sendNar(source, info);
    await this.#sendProvenance(info);
    await Promise.all(references);
    const narinfo = formatNarinfo(
      info,
      file,
      settings.keys.map((key) => key.signPath(info)),
    );
    const result = await this.#narinfos(async () => {
      if (clock.now() - Math.min(startedAt, file.sentAt) > FRESH_MS)
        await this.#confirm(info, file);
      return cache.put(`${hashPartOf(path)}.narinfo`, narinfo, "text/x-nix-narinfo");
    });
    if (result === "exists" && (await this.#lookUp(path)) !== "present")
      throw new Error("its narinfo has gone");
    totals[result === "created" ? "uploaded" : "present"]++;
  }

  async #sendNar(source: UploadSource, info: PathInfo): Promise<SentNar> {
    const { sender, totals, clock } = this.deps;
    const known = this.#sent.get(info.path);
    if (known?.narHash === info.narHash) return known;
    const startedAt = clock.now();
    const { existed, ...file } = await sender.sendNar(source, info);
    const sent = { ...file, narHash: info.narHash, sentAt: existed ? 0 : startedAt };
    totals.bytes += file.size;
    this.#sent.set(info.path, sent);
    return sent;
  }

  /** Keeps from trims what a narinfo is about to name, where that is no longer fresh. */
  async #confirm({ path, references }: PathInfo, file: NarFile): Promise<void> {
    const { cache, marks } = this.deps;
    const others = references.filter((other) => other !== path);
    await marks.mark([file.key, ...others.map(hashPartOf)]);
    const found = await Promise.all(others.map((other) => this.#lookUp(other)));
    const hasNar = await cache.has(file.key);
    if (hasNar && !found.includes("absent")) return;
    if (!hasNar) this.#sent.delete(path);
    this.#complete.clear();
    throw new Error("what it needs has been deleted from the cache meanwhile");
  }

  /** A path is "present" only if it was seen after it had been marked. */
  #lookUp(path: StorePath): Promise<"present" | "upstream" | "absent"> {
    const { cache, upstream, marks } = this.deps;
    return this.#lookUps(async () => {
      for (
        let marked = marks.isMarked(hashPartOf(path));
        await cache.hasPath(path);
        marked = true
      ) {
        if (marked) return "present";
        await marks.mark([hashPartOf(path)]);
      }
      return (await upstream.has(path, cache.signal)) ? "upstream" : "absent";
    });
  }

  #sendProvenance({ path, narHash }: PathInfo): Promise<void> {
    const { sender, optionally } = this.deps;
    return this.#narinfos(async () => {
      for (const { key, body } of await this.deps.attestationsOf(path, narHash))
        await optionally("provenance", () =>
          sender.sendUnlessPresent(key, body, ATTESTATION_CONTENT_TYPE),
        );
    });
  }
}

async function allSettledOrThrow(work: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(work))
    if (result.status === "rejected") throw result.reason;
}
