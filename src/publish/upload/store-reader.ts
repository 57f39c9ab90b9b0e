import pLimit from "p-limit";
import { addIndirectRoot, type PathInfo, type StorePath } from "../../nix/index.ts";
import type { OutputsHold } from "../../scheduler/index.ts";
import type { LocalStore } from "../../stores/index.ts";

const never = (): AbortSignal => new AbortController().signal;
/** Each is a Nix process. */
const SMALL_NAR_SESSIONS = 2;

export type NarConsumer<T> = (nar: AsyncIterable<Buffer>) => Promise<T>;

/** What uploads need of a store of this host. */
export interface UploadSource {
  /** Leaves out invalid paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]>;
  /** For a NAR that fits in memory. */
  readNar(info: PathInfo, signal: AbortSignal): Promise<Buffer>;
  /** Takes a session of its own, so the caller limits how many run. */
  streamNar<T>(info: PathInfo, consume: NarConsumer<T>, signal: AbortSignal): Promise<T>;
  /** Makes the links roots of the collector. `through` spares opening a session. */
  addRoots(links: readonly string[], through?: OutputsHold["sessions"]): Promise<void>;
  /** Holds paths without a file in the state directory, until the returned function is called. */
  pin(paths: readonly StorePath[]): Promise<() => void>;
  close(): void;
}

/** Reads one store with a bounded number of Nix processes. */
export class StoreReader implements UploadSource {
  readonly #queries = pLimit(1);
  readonly #smallNars = pLimit(SMALL_NAR_SESSIONS);

  constructor(readonly store: LocalStore) {}

  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    return this.#queries(() => this.store.use(signal, (store) => store.pathInfos(paths)));
  }

  readNar(info: PathInfo, signal: AbortSignal): Promise<Buffer> {
    const collect = async (nar: AsyncIterable<Buffer>): Promise<Buffer> => {
      const chunks: Buffer[] = [];
      for await (const chunk of nar) chunks.push(chunk);
      return Buffer.concat(chunks);
    };
    return this.#smallNars(() => this.streamNar(info, collect, signal));
  }

  async streamNar<T>(info: PathInfo, consume: NarConsumer<T>, signal: AbortSignal): Promise<T> {
    for await (const { nar } of this.store.export([info], signal)) return await consume(nar);
    throw new Error(`the store did not send ${info.path}`);
  }

  async addRoots(links: readonly string[], through?: OutputsHold["sessions"]): Promise<void> {
    // A binary cache that serves as a client's store has no collector.
    if (!this.store.holds.othersCollect) return;
    const add = (sessions: OutputsHold["sessions"]): Promise<void> =>
      sessions.use(never(), async ({ store }) => {
        for (const link of links) await store.perform(addIndirectRoot(link));
      });
    await (through ? add(through) : this.#queries(() => add(this.store.sessions)));
  }

  close(): void {
    this.store.close();
  }

  async pin(paths: readonly StorePath[]): Promise<() => void> {
    const hold = this.store.holds.take();
    await hold.add(paths).catch((error) => {
      hold.release();
      throw error;
    });
    return hold.release;
  }
}
