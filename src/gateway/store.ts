import type { PathData, PathInfo, StorePath, WorkerStore } from "../nix/index.ts";
import {
  type BuiltOutputs,
  ClientStore,
  importOutputs,
  type LocalNix,
  type OutputSink,
  SessionScope,
  totalNarSize,
} from "../scheduler/index.ts";
import type { Clock } from "../time/index.ts";

/** Collecting goes below the limit, so that it does not start again with the next import. */
const COLLECT_DOWN_TO = 0.8;
/** What is in use cannot be collected, so trying again at once would be pointless. */
const RETRY_MS = 5000;

const FOREVER = new AbortController().signal;

/**
 * The chroot store in which clients' inputs and outputs rest. Nothing but a gateway writes to it or
 * collects it.
 */
export class GatewayStore implements OutputSink {
  readonly paths: ClientStore;
  readonly scope: SessionScope;
  /** One set of paths per connection. */
  readonly #holds = new Set<Set<StorePath>>();
  /** Pins a path for the collection that is under way. */
  #pinDuringCollection: ((paths: readonly StorePath[]) => Promise<unknown>) | undefined;
  /** The sum of NAR sizes, once it has been measured. */
  #size: number | undefined;
  #collecting = false;

  constructor(
    /** How this store is opened, and how builders are reached. */
    { nix, builderNix }: Record<"nix" | "builderNix", LocalNix>,
    root: string,
    readonly clock: Clock,
    readonly maxSize: () => number,
    /**
     * Whether another scheduler may be using the store too. What its clients hold is not known
     * here.
     */
    readonly shared: () => boolean,
    readonly onError: (error: Error) => void,
  ) {
    this.paths = new ClientStore(nix, { uri: root }, clock);
    this.scope = new SessionScope(builderNix);
  }

  /** Returns a function that keeps paths from being collected until `until` is aborted. */
  holdUntil(until: AbortSignal): (paths: readonly StorePath[]) => Promise<void> {
    const held = new Set<StorePath>();
    this.#holds.add(held);
    until.addEventListener("abort", () => {
      this.#holds.delete(held);
      this.grew(0);
    });
    return async (paths) => {
      for (const path of paths) held.add(path);
      await this.#pinDuringCollection?.(paths);
    };
  }

  async import(paths: AsyncIterable<PathData>, signal: AbortSignal): Promise<void> {
    await this.paths.sessions.use(signal, ({ store }) =>
      store.importPaths(paths, ({ narSize }) => this.grew(narSize)),
    );
  }

  /** Leaves out invalid paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    return this.paths.sessions.use(signal, ({ store }) => store.pathInfos(paths));
  }

  /** The store only passes outputs on, so it is not told which derivation a floating one has. */
  receive(built: BuiltOutputs, signal: AbortSignal): Promise<void> {
    const onImported = (info: PathInfo): void => {
      this.paths.remember(info);
      this.grew(info.narSize);
    };
    return this.paths.sessions.use(signal, ({ store }) =>
      importOutputs(store, built, { onImported }),
    );
  }

  /**
   * Returns the paths that a substituter had. If one fails, the client can still send the path
   * itself.
   */
  async substitute(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    const fetched = await this.paths.sessions
      .use(signal, ({ store }) => store.substitute(paths))
      .catch(() => this.paths.validPaths(paths, signal));
    const infos = await this.infos([...fetched], signal);
    this.grew(totalNarSize(infos));
    return fetched;
  }

  /** Counts bytes that were added, and collects if they take the store past its limit. */
  grew(bytes: number): void {
    if (this.#size !== undefined) this.#size += bytes;
    if (this.#collecting || (this.#size !== undefined && this.#size <= this.maxSize())) return;
    this.#collecting = true;
    const done = (): void => {
      this.#collecting = false;
      this.grew(0);
    };
    this.#collectIfFull()
      .catch(this.onError)
      .then(() =>
        this.#size !== undefined && this.#size <= this.maxSize()
          ? done()
          : this.clock.after(RETRY_MS, done),
      );
  }

  async #collectIfFull(): Promise<void> {
    if (this.shared()) return;
    const size = await this.#measure();
    if (size <= this.maxSize()) return;
    const { sessions } = this.paths;
    // Idle sessions still pin what they have imported.
    sessions.closeIdle();
    await sessions.use(FOREVER, async ({ store: pinner }) => {
      pinner.connection.reusable = false;
      await this.#withHeldPathsPinned(pinner, () =>
        sessions.use(FOREVER, ({ store }) =>
          store.collectGarbage(size - this.maxSize() * COLLECT_DOWN_TO),
        ),
      );
    });
    await this.#measure();
  }

  async #withHeldPathsPinned(pinner: WorkerStore, collect: () => Promise<void>): Promise<void> {
    let latest: Promise<unknown> = pinner.pin([...this.#holds].flatMap((held) => [...held]));
    this.#pinDuringCollection = (paths) => {
      latest = latest.then(() => pinner.pin(paths));
      return latest;
    };
    try {
      await latest;
      await collect();
    } finally {
      this.#pinDuringCollection = undefined;
      this.paths.forget();
      await latest;
    }
  }

  /**
   * What arrives meanwhile may be counted twice, which only brings the next measurement forward.
   */
  async #measure(): Promise<number> {
    const before = this.#size ?? 0;
    const infos = await this.paths.sessions.use(FOREVER, async ({ store }) =>
      store.pathInfos(await store.allPaths()),
    );
    const size = totalNarSize(infos);
    this.#size = size + (this.#size ?? 0) - before;
    return size;
  }
}
