import type { GraphStore, OutputPaths, Report, StepRequest } from "../graph/index.ts";
import type { MissingPaths } from "../nix/index.ts";
import {
  addToStore,
  type BuildResult,
  type Derivation,
  type DerivedPath,
  derivationFile,
  type NewContent,
  type NixConfig,
  type PathData,
  type PathInfo,
  parseDerivedPath,
  queryMissing,
  type Realisation,
  type StorePath,
  storeDirOf,
  succeeded,
  type WorkerStore,
} from "../nix/index.ts";
import { type HeldOutputs, importOutputs } from "../scheduler/index.ts";
import {
  type Hold,
  type LocalNix,
  LocalStore,
  newProbePath,
  openLocalStore,
  type Session,
  SessionScope,
  withSettings,
} from "../stores/index.ts";
import { OwnCaches, type OwnCachesOptions } from "./own-caches.ts";
import { Realisations } from "./realisations.ts";
import { type CollectorOptions, StoreCollector } from "./store-collector.ts";
import { StoreFiles } from "./store-files.ts";
import { PROBE_LIMIT_MS, Substituters } from "./substituters.ts";

export interface GatewayStoreOptions extends CollectorOptions, OwnCachesOptions {
  readonly root: string;
  /** The directory in the names of store paths, usually `/nix/store`. */
  readonly storeDir: string;
  /** How builders are reached. */
  readonly builderNix: LocalNix;
  /** None if substitution is off. */
  substituters(): readonly string[];
  setProblem(topic: string, problem: string | undefined): void;
  onDamage(path: StorePath): void;
}

/**
 * The chroot store in which clients' inputs and outputs rest. Nothing but a gateway writes to it or
 * collects it.
 */
export class GatewayStore implements GraphStore {
  readonly paths: LocalStore;
  readonly scope: SessionScope;
  readonly realisations: Realisations;
  readonly ownCaches: OwnCaches;
  readonly #files: StoreFiles;
  readonly #substituters: Substituters;
  readonly #collector: StoreCollector;

  constructor(readonly options: GatewayStoreOptions) {
    const { root, nix, builderNix, clock, setProblem, substituters: urls } = options;
    this.#substituters = new Substituters({
      clock,
      urls,
      setProblem,
      probe: (url) => this.#probe(url),
    });
    const moreSettings = (): NixConfig => ({
      ...options.moreSettings(),
      substituters: this.#substituters.usable.join(" "),
    });
    const drop = (path: StorePath): Promise<string> => {
      options.onDamage(path);
      return this.#collector.drop(path).then(
        () => "It has been dropped, so the same command will send or build it again",
        ({ message }: Error) => `It could not be dropped yet, so try again: ${message}`,
      );
    };
    const realDir = `${root}/nix/store`;
    this.paths = new LocalStore({ uri: root, nix, realDir }, clock, { moreSettings, drop });
    this.ownCaches = new OwnCaches(options, this.#substituters);
    this.scope = new SessionScope(builderNix);
    this.realisations = new Realisations(root);
    this.#files = new StoreFiles(root, options.storeDir);
    this.#collector = new StoreCollector(this.paths, this.#files, options, () =>
      this.realisations.prune((path) => this.paths.holds.has(path) || this.#files.has(path)),
    );
  }

  get hasSubstituters(): boolean {
    return this.options.substituters().length > 0;
  }

  holdUntil(until: AbortSignal): Hold {
    const hold = this.paths.holds.take();
    const release = (): void => {
      hold.release();
      this.#collector.used(hold.paths);
      this.#collector.grew(0);
    };
    if (until.aborted) release();
    until.addEventListener("abort", release);
    // Nix would refuse to pin a path of another store, which would fail everyone's holds.
    const isOwn = (path: StorePath): boolean => storeDirOf(path) === this.options.storeDir;
    return { paths: hold.paths, add: (paths) => hold.add(paths.filter(isOwn)), release };
  }

  /** Keeps valid paths, which the caller holds, until the same name is given others. */
  setRoots(name: string, paths: readonly StorePath[]): void {
    this.#files.setRoots(name, paths);
  }

  readDerivation(drvPath: StorePath): Derivation {
    try {
      return this.#files.readDerivation(drvPath);
    } catch (error) {
      // If it is valid, the client would never send it again unless it is dropped.
      const { signal } = new AbortController();
      this.infos([drvPath], signal)
        .then(([info]) => info && this.paths.verify(info, signal))
        .catch(() => {});
      throw error;
    }
  }

  async validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    const onDisk = paths.filter((path) => this.#files.has(path));
    return onDisk.length > 0 ? this.paths.validPaths(onDisk, signal) : new Set();
  }

  /** Leaves out invalid paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    return this.paths.use(signal, (store) => store.pathInfos(paths));
  }

  import(
    paths: AsyncIterable<PathData>,
    signatures: "checked" | "unchecked",
    signal: AbortSignal,
  ): Promise<void> {
    const begun = new Set<StorePath>();
    async function* noted(): AsyncGenerator<PathData> {
      for await (const data of paths) {
        begun.add(data.info.path);
        yield data;
      }
    }
    const onImported = ({ path, narSize }: PathInfo): void => {
      begun.delete(path);
      this.#collector.grew(narSize);
    };
    const write = this.paths.clientSessions.use(signal, ({ store }) =>
      store.importPaths(noted(), onImported, signatures),
    );
    return this.#cleaningUp(write, begun);
  }

  /** Adds a source or a .drv, and holds it as soon as its path is known. */
  add(content: NewContent, hold: Hold["add"], signal: AbortSignal): Promise<PathInfo> {
    return this.paths.clientSessions.use(signal, async ({ store }) => {
      const info = await store.perform(addToStore(content));
      await hold([info.path]);
      this.#collector.grew(info.narSize);
      return info;
    });
  }

  /** Signs a build's outputs, if there is a key, and imports them. */
  save(built: HeldOutputs, signal: AbortSignal): Promise<void> {
    const key = this.options.secretKey();
    const infos = built.infos.map((info) =>
      key ? { ...info, signatures: [...info.signatures, key.signPath(info)] } : info,
    );
    const onImported = (info: PathInfo): void => {
      this.paths.remember(info);
      this.#collector.grew(info.narSize);
    };
    const write = this.paths.use(signal, (store) =>
      importOutputs(store, { ...built, infos }, { signal, onImported }),
    );
    return this.#cleaningUp(
      write,
      infos.map(({ path }) => path),
    );
  }

  addDerivation(
    { drvPath, derivation }: StepRequest,
    hold: Hold["add"],
    signal: AbortSignal,
  ): Promise<StorePath> {
    return this.add(derivationFile(drvPath, derivation), hold, signal).then(({ path }) => path);
  }

  /** Adds the gateway's signature, if there is a key. */
  signed(id: string, { path, signatures }: Realisation): Realisation {
    const own = this.options.secretKey()?.signRealisation(id, path) ?? [];
    return { path, signatures: [...new Set(signatures.concat(own))] };
  }

  /** A substituter that fails counts as lacking the path. */
  async substitute(
    paths: readonly StorePath[],
    signal: AbortSignal,
    report: Report = () => {},
  ): Promise<Set<StorePath>> {
    if (paths.length === 0 || !this.hasSubstituters) return new Set();
    const fetched = await this.withSubstituters(signal, report, (store, event) =>
      store.substitute(paths, { event }),
    ).catch((error: Error) => {
      this.#noteFailure(error, signal, report);
      return this.paths.validPaths(paths, signal);
    });
    // Their references have come too, which only a new measurement would show.
    if (fetched.size > 0) this.#collector.grewByUnknownAmount();
    await this.#removeUnfinished(paths.filter((path) => !fetched.has(path)));
    return fetched;
  }

  async willBuild(
    targets: readonly DerivedPath[],
    signal: AbortSignal,
    report: Report,
  ): Promise<Set<StorePath>> {
    return new Set((await this.#missing(targets, signal, report))?.willBuild);
  }

  async substitutable(
    paths: readonly StorePath[],
    signal: AbortSignal,
    report: Report,
  ): Promise<Set<StorePath>> {
    if (paths.length === 0 || !this.hasSubstituters) return new Set();
    const missing = await this.#missing(paths.map(parseDerivedPath), signal, report);
    const offered = new Set(missing?.willSubstitute);
    return new Set(paths.filter((path) => offered.has(path)));
  }

  async substituteOutputs(
    drvPath: StorePath,
    names: readonly string[],
    signal: AbortSignal,
    report: Report,
  ): Promise<OutputPaths> {
    const fetch = async (store: WorkerStore, event: Report): Promise<BuildResult> => {
      const result = await store.buildFromStore({ drvPath, log: { event } }, names.join());
      if (!succeeded(result)) throw new Error(result.message);
      return result;
    };
    const result = await this.withSubstituters(signal, report, fetch).catch((error: Error) =>
      this.#noteFailure(error, signal, report),
    );
    this.#collector.grewByUnknownAmount();
    return new Map([...(result?.outputs ?? [])].map(([name, { path }]) => [name, path]));
  }

  /** Runs a query for which the store's Nix may ask its substituters. */
  withSubstituters<T>(
    signal: AbortSignal,
    report: Report,
    query: (store: WorkerStore, report: Report) => Promise<T>,
  ): Promise<T> {
    const substituters = this.#substituters;
    const isCurrent = ({ openedAt }: Session): boolean => openedAt >= substituters.changedAt;
    return substituters.run(signal, report, (limited, watch) => {
      const work = ({ store }: Session<WorkerStore>): Promise<T> =>
        query(store, (event) => {
          // A Nix that has had trouble with a substituter leaves it out, and says so only once.
          if (event.action === "msg") {
            store.connection.reusable = false;
            // A download that broke off may have been that of a reference.
            this.#collector.grewByUnknownAmount();
          }
          watch(event);
        });
      return this.paths.sessions.use(limited, work, isCurrent);
    });
  }

  #missing(
    targets: readonly DerivedPath[],
    signal: AbortSignal,
    report: Report,
  ): Promise<MissingPaths | undefined> {
    const query = queryMissing(targets);
    return this.withSubstituters(signal, report, (store, event) =>
      store.perform(query, { event }),
    ).catch((error: Error) => this.#noteFailure(error, signal, report));
  }

  #noteFailure({ message }: Error, signal: AbortSignal, report: Report): undefined {
    signal.throwIfAborted();
    this.#substituters.noteFailure(message, report);
  }

  /** Nix asks, so that it is done with Nix's own credentials, certificates and proxy. */
  async #probe(url: string): Promise<void> {
    const { nix, clock, storeDir, moreSettings } = this.options;
    const once = withSettings(nix, { ...moreSettings(), "download-attempts": "1" });
    const store = await openLocalStore(once, url, { peer: url, clock, stallMs: PROBE_LIMIT_MS });
    await store.validPaths([newProbePath(storeDir)]).finally(() => store.connection.close());
  }

  /** If the write fails, those of the paths that are half written are removed before it rejects. */
  #cleaningUp(write: Promise<void>, paths: Iterable<StorePath>): Promise<void> {
    return write.catch(async (error) => {
      await this.#removeUnfinished([...paths]);
      throw error;
    });
  }

  async #removeUnfinished(paths: readonly StorePath[]): Promise<void> {
    const onDisk = paths.filter((path) => this.#files.has(path));
    if (onDisk.length > 0) await this.#collector.removeUnfinished(onDisk);
  }
}
