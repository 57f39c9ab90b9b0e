import { join } from "node:path";
import type { PathData, PathInfo, StorePath, WorkerStore } from "../nix/index.ts";
import { ClientStore, type LocalNix } from "../scheduler/index.ts";

/** Collecting goes below the limit, so that it does not start again with the next import. */
const LOW_WATER = 0.8;
/** What is in use cannot be collected, so trying again at once would be pointless. */
const RETRY_MS = 5000;

const FOREVER = new AbortController().signal;

/** The chroot store in which clients' inputs and outputs rest. Nothing but a gateway writes to it or collects it. */
export class GatewayStore {
  readonly home: ClientStore;
  /** One set of paths per connection. */
  readonly #holds = new Set<Set<StorePath>>();
  /** Pins a path for the collection that is under way. */
  #shield: ((paths: readonly StorePath[]) => Promise<unknown>) | undefined;
  /** The sum of NAR sizes, once it has been measured. */
  #size: number | undefined;
  #tidying = false;

  constructor(
    nix: LocalNix,
    root: string,
    readonly maxSize: () => number,
    /** Whether another scheduler may be using the store too. What its clients hold is not known here. */
    readonly shared: () => boolean,
    readonly onError: (error: Error) => void,
  ) {
    this.home = new ClientStore(nix, { uri: root, stateDir: join(root, "nix/var/nix") });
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
      await this.#shield?.(paths);
    };
  }

  async import(paths: AsyncIterable<PathData>, signal: AbortSignal): Promise<void> {
    await this.home.sessions.use(signal, ({ store }) =>
      store.importPaths(paths, ({ narSize }) => this.grew(narSize)),
    );
  }

  /** Leaves out invalid paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    return this.home.sessions.use(signal, ({ store }) => store.pathInfos(paths));
  }

  valid(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    return this.home.sessions.use(signal, ({ store }) => store.validPaths(paths));
  }

  /** Returns the paths that a substituter had. If one fails, the client can still send the path itself. */
  async substitute(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    const fetched = await this.home.sessions
      .use(signal, ({ store }) => store.substitute(paths))
      .catch(() => this.valid(paths, signal));
    const infos = await this.infos([...fetched], signal);
    this.grew(infos.reduce((sum, { narSize }) => sum + narSize, 0));
    return fetched;
  }

  /** Counts bytes that were added, and collects if they take the store past its limit. */
  grew(bytes: number): void {
    if (this.#size !== undefined) this.#size += bytes;
    if (this.#tidying || (this.#size !== undefined && this.#size <= this.maxSize())) return;
    this.#tidying = true;
    const done = (): void => {
      this.#tidying = false;
      this.grew(0);
    };
    this.#tidy()
      .catch(this.onError)
      .then(() =>
        this.#size !== undefined && this.#size <= this.maxSize()
          ? done()
          : setTimeout(done, RETRY_MS).unref(),
      );
  }

  async #tidy(): Promise<void> {
    if (this.shared()) return;
    const size = await this.#measure();
    if (size <= this.maxSize()) return;
    const { sessions } = this.home;
    // Idle sessions still pin what they have imported.
    sessions.closeIdle();
    await sessions.use(FOREVER, async ({ store: guard }) => {
      guard.connection.reusable = false;
      await this.#shielded(guard, () =>
        sessions.use(FOREVER, ({ store }) =>
          store.collectGarbage(size - this.maxSize() * LOW_WATER),
        ),
      );
    });
    await this.#measure();
  }

  async #shielded(guard: WorkerStore, collect: () => Promise<void>): Promise<void> {
    let latest: Promise<unknown> = guard.pin([...this.#holds].flatMap((held) => [...held]));
    this.#shield = (paths) => {
      latest = latest.then(() => guard.pin(paths));
      return latest;
    };
    try {
      await latest;
      await collect();
    } finally {
      this.#shield = undefined;
      this.home.forget();
      await latest;
    }
  }

  /** What arrives meanwhile may be counted twice, which only brings the next measurement forward. */
  async #measure(): Promise<number> {
    const before = this.#size ?? 0;
    const infos = await this.home.sessions.use(FOREVER, async ({ store }) =>
      store.pathInfos(await store.allPaths()),
    );
    const size = infos.reduce((sum, { narSize }) => sum + narSize, 0);
    this.#size = size + (this.#size ?? 0) - before;
    return size;
  }
}
