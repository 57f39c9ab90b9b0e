import { join } from "node:path";
import { LRUCache } from "lru-cache";
import type { StorePath } from "../../nix/index.ts";
import { storeDirFromEnv } from "../../nix/index.ts";
import type { OutputsHold, SavedOutputs } from "../../scheduler/index.ts";
import { realisationsOf } from "../../scheduler/index.ts";
import { type Timer, waitAtMost } from "../../time/index.ts";
import { cacheParameters } from "../cache/cache-url.ts";
import { hashPartOf } from "../cache/narinfo.ts";
import type { CacheSettings } from "./cache-settings.ts";
import { CacheTarget } from "./cache-target.ts";
import { CacheWorker } from "./cache-worker.ts";
import { chooseCodec } from "./choose-codec.ts";
import type { Codec } from "./codec.ts";
import { POST_BUILD_HOOK, PostBuildHookTarget } from "./post-build-hook-target.ts";
import { Spool } from "./spool.ts";
import type { UploadDeps } from "./upload-deps.ts";
import { type SourceAddress, sourceAddressOf, type UploadJob } from "./upload-job.ts";
import { uploadsDirectory } from "./upload-queue.ts";
import { type CacheReport, noTotals } from "./upload-report.ts";

const MAINTAIN_MS = 5000;
/** A root takes about a millisecond. A store that hangs must not hold a build for longer. */
const MAX_ROOTING_MS = 2000;
/** A path that a client is given is not queued again this soon after its build. */
const JUST_QUEUED_MS = 60_000;

/** Owns the uploads of this process, to all caches. */
export class CacheUploader {
  /** A scheduler that is stopping leaves the jobs of others to its successor. */
  adopts = true;
  readonly #workers = new Map<string, CacheWorker>();
  /** When each cache was last queued a path, by the cache's name, the client and the path. */
  readonly #queuedAt = new LRUCache<string, number>({ max: 10_000 });
  readonly #spool: Spool;
  readonly #timer: Timer;
  #maintaining: Promise<void> | undefined;

  private constructor(
    readonly deps: UploadDeps,
    spool: Spool,
  ) {
    this.#spool = spool;
    this.#timer = deps.clock.every(MAINTAIN_MS, () => void this.maintain());
  }

  static async open(deps: UploadDeps): Promise<CacheUploader> {
    const spool = new Spool(join(uploadsDirectory(deps.stateDir), ".spool"));
    await spool.sweep();
    return new CacheUploader(deps, spool);
  }

  /** Whether leaving now would interrupt an upload that is getting on. */
  get busy(): boolean {
    return [...this.#workers.values()].some(({ busy }) => busy);
  }

  /** Whether there is an upload that may yet succeed. */
  get pending(): boolean {
    return !!this.#maintaining || [...this.#workers.values()].some(({ pending }) => pending);
  }

  /** Throws if the settings cannot be used. The function that it returns puts them into effect. */
  prepare(caches: readonly CacheSettings[]): () => void {
    const prepared = caches.map((settings) => ({ settings, codec: this.#codecFor(settings) }));
    return () => {
      for (const name of this.#workers.keys()) {
        if (name === POST_BUILD_HOOK || caches.some((settings) => settings.name === name)) continue;
        this.#remove(name);
      }
      for (const { settings, codec } of prepared) this.#configure(settings, codec);
      void this.maintain();
    };
  }

  /** Sets the program that is run for the gateway's builds, or removes it. */
  setPostBuildHook(program: string | undefined): void {
    const worker = this.#workers.get(POST_BUILD_HOOK);
    if (worker?.target.settings.url === program) return;
    const target = program && new PostBuildHookTarget(program, this.deps);
    if (!target) this.#remove(POST_BUILD_HOOK);
    else if (worker) worker.target = target;
    else this.#workers.set(POST_BUILD_HOOK, new CacheWorker(target, noTotals(), this.deps));
  }

  /** The caches that get this client's builds. */
  cachesOf(client: string): string[] {
    return this.#caches(client).map(({ settings }) => settings.name);
  }

  /** Gives each empty cache its nix-cache-info, without which Nix takes it for broken. */
  async initialiseCaches(): Promise<void> {
    await Promise.allSettled(this.#caches().map(({ client }) => client.ready(storeDirFromEnv())));
  }

  /** Queues a build's outputs, and has them rooted before its client lets go of them. */
  addBuild(saved: SavedOutputs, hold: OutputsHold): void {
    const { drvPath, client, origin, inputs } = saved.spec;
    const paths = importedOutputs(saved);
    const names = this.cachesOf(client);
    // Nix has run the post-build hook itself for a build of our hook.
    if (origin !== "hook" && this.#workers.has(POST_BUILD_HOOK)) names.push(POST_BUILD_HOOK);
    if (paths.length === 0 || names.length === 0) return;
    const realisations = realisationsOf(saved).filter(({ path }) => paths.includes(path));
    const job = {
      paths,
      drvPath,
      client,
      realisations,
      store: sourceAddressOf(saved.store),
      ...this.#stamp(),
    };
    const logged = hold.storeLog();
    const queued = this.#queue(job, names, hold.sessions);
    hold.waitFor(waitAtMost(this.deps.clock, MAX_ROOTING_MS, Promise.all([logged, queued])));
    for (const { marks } of this.#caches(client)) marks.note(inputs.map(hashPartOf));
  }

  /**
   * Queues outputs that a client is given without a build. Their build may have ended just as a
   * scheduler was killed, or before the cache was configured, or a trim may have deleted them.
   */
  async addGiven(
    given: Pick<UploadJob, "paths" | "realisations" | "store"> & { client: string },
    sessions: OutputsHold["sessions"],
  ): Promise<void> {
    const { clock } = this.deps;
    const adding = this.cachesOf(given.client).map((name) => {
      const isNew = (path: StorePath): boolean =>
        clock.now() - (this.#queuedAt.get(`${name} ${given.client} ${path}`) ?? 0) > JUST_QUEUED_MS;
      const paths = given.paths.filter(isNew);
      return (
        paths.length > 0 && this.#queue({ ...given, paths, ...this.#stamp() }, [name], sessions)
      );
    });
    await waitAtMost(clock, MAX_ROOTING_MS, Promise.all(adding));
  }

  /** Queues valid paths for the named caches. Rejects if they are not safely queued. */
  async addPaths(
    paths: readonly StorePath[],
    store: SourceAddress,
    caches: readonly string[],
    more: Pick<UploadJob, "pin" | "client"> = {},
  ): Promise<void> {
    const source = this.deps.sourceAt(store);
    const unpin = await source.pin(paths);
    try {
      const infos = await source.infos(paths, new AbortController().signal);
      const absent = paths.find((path, index) => infos[index]?.path !== path);
      if (absent) throw new Error(`${absent} is not a valid path of the store "${store.uri}"`);
      const job = { paths, store, ...more, ...this.#stamp() };
      const problems = await Promise.all(caches.map((name) => this.#workers.get(name)?.add(job)));
      const problem = problems.find(Boolean);
      if (problem) throw new Error(problem);
    } finally {
      unpin();
    }
  }

  /** Looks at the queues on disk. It never rejects. */
  maintain(): Promise<void> {
    const maintainOne = ([cache, worker]: [string, CacheWorker]): Promise<void> =>
      worker.maintain(this.adopts).catch(({ message: reason }: Error) => {
        this.deps.log("warn", "cannot read the queue of uploads", { cache, reason });
      });
    this.#maintaining ??= Promise.all([...this.#workers].map(maintainOne)).then(() => {
      this.#maintaining = undefined;
    });
    return this.#maintaining;
  }

  retryNow(): void {
    for (const worker of this.#workers.values()) worker.retryNow();
  }

  /** Given a client, they have only the caches that take its builds, and only its uploads. */
  reports(listed: number, client?: string): CacheReport[] {
    return [...this.#workers.values()]
      .filter(({ target }) => !(target instanceof CacheTarget) || takesBuildsOf(target, client))
      .map((worker) => worker.report(listed, client));
  }

  async close(): Promise<void> {
    this.#timer.cancel();
    const flushed = Promise.all(this.#caches().map(({ marks }) => marks.flush()));
    await waitAtMost(this.deps.clock, MAX_ROOTING_MS, flushed);
    await Promise.all([...this.#workers.values()].map((worker) => worker.close()));
  }

  #caches(client?: string): CacheTarget[] {
    const targets = [...this.#workers.values()].flatMap(({ target }) =>
      target instanceof CacheTarget ? target : [],
    );
    return targets.filter((target) => takesBuildsOf(target, client));
  }

  #remove(name: string): void {
    void this.#workers.get(name)?.close();
    this.#workers.delete(name);
  }

  #queue(
    job: UploadJob,
    names: readonly string[],
    sessions: OutputsHold["sessions"],
  ): Promise<unknown> {
    for (const name of names)
      for (const path of job.paths)
        this.#queuedAt.set(`${name} ${job.client} ${path}`, job.queuedAt);
    return Promise.all(names.map((name) => this.#workers.get(name)?.add(job, sessions)));
  }

  #codecFor({ name, url, compression }: CacheSettings): Codec {
    try {
      return chooseCodec(
        compression === "auto" ? (cacheParameters(url).compression ?? "auto") : compression,
        this.#spool,
      );
    } catch (error) {
      throw new Error(`caches.${name}.compression: ${(error as Error).message}`);
    }
  }

  #configure(settings: CacheSettings, codec: Codec): void {
    const worker = this.#workers.get(settings.name);
    // A key shows as its name and its public half.
    if (worker && JSON.stringify(worker.target.settings) === JSON.stringify(settings)) {
      worker.retryNow();
      return;
    }
    const totals = worker?.totals ?? noTotals();
    const target = new CacheTarget(settings, this.deps, { codec, spool: this.#spool, totals });
    if (worker) worker.target = target;
    else this.#workers.set(settings.name, new CacheWorker(target, totals, this.deps));
  }

  #stamp(): { queuedAt: number; pid: number } {
    return { queuedAt: this.deps.clock.now(), pid: process.pid };
  }
}

function takesBuildsOf({ settings }: CacheTarget, client: string | undefined): boolean {
  return !client || settings.clients?.includes(client) !== false;
}

/** Of floating outputs, a hook's client gets only those that it asked for. */
function importedOutputs({ spec, outputs }: SavedOutputs): StorePath[] {
  const imported = spec.derivation.outputs.filter(
    ({ name, path }) => path || spec.wantedOutputs?.includes(name) !== false,
  );
  return imported.flatMap(({ name }) => outputs.get(name)?.path ?? []);
}
