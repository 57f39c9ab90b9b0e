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
} from "../nix/index.ts";
import {
  type BuiltOutputs,
  ClientStore,
  importOutputs,
  type LocalNix,
  SessionScope,
} from "../scheduler/index.ts";
import { Realisations } from "./realisations.ts";
import { type CollectorOptions, StoreCollector } from "./store-collector.ts";
import { StoreFiles } from "./store-files.ts";

type Hold = (paths: readonly StorePath[]) => Promise<void>;

export interface GatewayStoreOptions extends CollectorOptions {
  readonly root: string;
  /** How this store is opened. */
  readonly nix: LocalNix;
  /** How builders are reached. */
  readonly builderNix: LocalNix;
  hasSubstituters(): boolean;
  /** Settings that may change while the store is open. */
  readonly moreSettings?: () => NixConfig;
  secretKey(): SecretKey | undefined;
}

/**
 * The chroot store in which clients' inputs and outputs rest. Nothing but a gateway writes to it or
 * collects it.
 */
export class GatewayStore implements GraphStore {
  readonly paths: ClientStore;
  readonly scope: SessionScope;
  readonly realisations: Realisations;
  readonly #files: StoreFiles;
  readonly #collector: StoreCollector;

  constructor(readonly options: GatewayStoreOptions) {
    const { root, nix, builderNix, clock, moreSettings } = options;
    this.paths = new ClientStore(nix, { uri: root, moreSettings }, clock);
    this.scope = new SessionScope(builderNix);
    this.realisations = new Realisations(root);
    this.#files = new StoreFiles(root);
    this.#collector = new StoreCollector(this.paths, options, (isHeld) =>
      this.realisations.prune((path) => isHeld(path) || this.#files.has(path)),
    );
  }

  holdUntil(until: AbortSignal): Hold {
    return this.#collector.holdUntil(until);
  }

  readDerivation(drvPath: StorePath): Derivation {
    return this.#files.readDerivation(drvPath);
  }

  async validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    const onDisk = paths.filter((path) => this.#files.has(path));
    return onDisk.length > 0 ? this.paths.validPaths(onDisk, signal) : new Set();
  }

  /** Leaves out invalid paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    return this.paths.sessions.use(signal, ({ store }) => store.pathInfos(paths));
  }

  import(
    paths: AsyncIterable<PathData>,
    signatures: "checked" | "unchecked",
    signal: AbortSignal,
  ): Promise<void> {
    return this.paths.sessions.use(signal, ({ store }) =>
      store.importPaths(paths, ({ narSize }) => this.#collector.grew(narSize), signatures),
    );
  }

  /** Adds a source or a .drv, and holds it as soon as its path is known. */
  add(content: NewContent, hold: Hold, signal: AbortSignal): Promise<PathInfo> {
    return this.paths.sessions.use(signal, async ({ store }) => {
      const info = await store.perform(addToStore(content));
      await hold([info.path]);
      this.#collector.grew(info.narSize);
      return info;
    });
  }

  /** Signs a build's outputs, if there is a key, and imports them. */
  save(built: BuiltOutputs, signal: AbortSignal): Promise<void> {
    const key = this.options.secretKey();
    const infos = built.infos.map((info) =>
      key ? { ...info, signatures: [...info.signatures, key.signPath(info)] } : info,
    );
    const onImported = (info: PathInfo): void => {
      this.paths.remember(info);
      this.#collector.grew(info.narSize);
    };
    return this.paths.sessions.use(signal, ({ store }) =>
      importOutputs(store, { ...built, infos }, { onImported }),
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
    const fetched = await this.paths.sessions
      .use(signal, ({ store }) => store.substitute(paths, event && { event }))
      .catch(() => this.paths.validPaths(paths, signal));
    // Their references have come too, which only a new measurement would show.
    if (fetched.size > 0) this.#collector.grewByUnknownAmount();
    return fetched;
  }
}
