import type { GraphStore } from "../graph/index.ts";
import {
  addToStore,
  type Derivation,
  type LogEvent,
  type NewContent,
  type NixConfig,
  type PathData,
  type PathInfo,
  type Realisation,
  type SecretKey,
  type StorePath,
  storeDirOf,
  type WorkerStore,
} from "../nix/index.ts";
import { type HeldOutputs, importOutputs } from "../scheduler/index.ts";
import { type Hold, type LocalNix, LocalStore, SessionScope } from "../stores/index.ts";
import { Realisations } from "./realisations.ts";
import { type CollectorOptions, StoreCollector } from "./store-collector.ts";
import { StoreFiles } from "./store-files.ts";

export interface GatewayStoreOptions extends CollectorOptions {
  readonly root: string;
  /** The directory in the names of store paths, usually `/nix/store`. */
  readonly storeDir: string;
  /** How this store is opened. */
  readonly nix: LocalNix;
  /** How builders are reached. */
  readonly builderNix: LocalNix;
  hasSubstituters(): boolean;
  /** Settings that may change while the store is open. */
  moreSettings(): NixConfig;
  secretKey(): SecretKey | undefined;
}

/**
 * The chroot store in which clients' inputs and outputs rest. Nothing but a gateway writes to it or
 * collects it.
 */
export class GatewayStore implements GraphStore {
  readonly paths: LocalStore;
  readonly scope: SessionScope;
  readonly realisations: Realisations;
  readonly #files: StoreFiles;
  readonly #collector: StoreCollector;

  constructor(readonly options: GatewayStoreOptions) {
    const { root, nix, builderNix, clock, moreSettings } = options;
    const drop = (path: StorePath): Promise<string> =>
      this.#collector.drop(path).then(
        () => "It has been dropped, so the same command will send or build it again",
        ({ message }: Error) => `It could not be dropped yet, so try again: ${message}`,
      );
    this.paths = new LocalStore({ uri: root, nix }, clock, { moreSettings, drop });
    this.scope = new SessionScope(builderNix);
    this.realisations = new Realisations(root);
    this.#files = new StoreFiles(root, options.storeDir);
    this.#collector = new StoreCollector(this.paths, this.#files, options, () =>
      this.realisations.prune((path) => this.paths.holds.has(path) || this.#files.has(path)),
    );
  }

  holdUntil(until: AbortSignal): Hold {
    const hold = this.paths.holds.take();
    const release = (): void => {
      hold.release();
      this.#collector.grew(0);
    };
    if (until.aborted) release();
    until.addEventListener("abort", release);
    // Nix would refuse to pin a path of another store, which would fail everyone's holds.
    const isOwn = (path: StorePath): boolean => storeDirOf(path) === this.options.storeDir;
    return { add: (paths) => hold.add(paths.filter(isOwn)), release };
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
    return this.#write(begun, signal, (store) =>
      store.importPaths(noted(), onImported, signatures),
    );
  }

  /** Adds a source or a .drv, and holds it as soon as its path is known. */
  add(content: NewContent, hold: Hold["add"], signal: AbortSignal): Promise<PathInfo> {
    return this.paths.use(signal, async (store) => {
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
    return this.#write(new Set(infos.map(({ path }) => path)), signal, (store) =>
      importOutputs(store, { ...built, infos }, { signal, onImported }),
    );
  }

  /** The realisation of an output, signed if there is a key. */
  signed(id: string, path: StorePath): Realisation {
    const key = this.options.secretKey();
    return { path, signatures: key ? [key.signRealisation(id, path)] : [] };
  }

  /** A substituter that fails counts as lacking the path. */
  async substitute(
    paths: readonly StorePath[],
    signal: AbortSignal,
    event?: (event: LogEvent) => void,
  ): Promise<Set<StorePath>> {
    if (paths.length === 0 || !this.options.hasSubstituters()) return new Set();
    const fetched = await this.paths
      .use(signal, (store) => store.substitute(paths, event && { event }))
      .catch(() => this.paths.validPaths(paths, signal));
    // Their references have come too, which only a new measurement would show.
    if (fetched.size > 0) this.#collector.grewByUnknownAmount();
    return fetched;
  }

  /** If the work fails, those of the paths that are half written are removed before it rejects. */
  async #write(
    paths: Set<StorePath>,
    signal: AbortSignal,
    work: (store: WorkerStore) => Promise<void>,
  ): Promise<void> {
    try {
      await this.paths.use(signal, work);
    } catch (error) {
      const onDisk = [...paths].filter((path) => this.#files.has(path));
      if (onDisk.length > 0) await this.#collector.removeUnfinished(onDisk);
      throw error;
    }
  }
}
