import {
  type NewContent,
  nixSays,
  type PathData,
  type PathInfo,
  type StorePath,
  type WireReader,
} from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import { formatBytes } from "../scheduler/index.ts";
import { startWatchdog } from "../time/index.ts";
import type { GatewayDeps } from "./gateway-deps.ts";
import type { GatewayStore } from "./store.ts";

const UNSIGNED =
  "An untrusted client may send only derivations, sources and signed paths. " +
  "Have the gateway build it, with --store ssh-ng:// and --eval-store auto";

interface UploadingSession {
  readonly relay: RelayConnection;
  readonly reader: WireReader;
  readonly deps: GatewayDeps;
  readonly store: GatewayStore;
  readonly trusted: boolean;
  keep(paths: readonly StorePath[]): Promise<void>;
}

/** Takes in what one connection sends, up to the size of the store. */
export class Uploads {
  #bytes = 0;

  constructor(readonly session: UploadingSession) {}

  import(paths: AsyncIterable<PathData> | Iterable<PathData>): Promise<void> {
    const { store, relay, trusted } = this.session;
    const signatures = trusted ? "unchecked" : "checked";
    return this.#watched(store.import(this.#admitPaths(paths), signatures, relay.gone)).catch(
      (error: Error) => {
        throw nixSays("unsigned", error) ? new Error(`${error.message}. ${UNSIGNED}`) : error;
      },
    );
  }

  add(content: NewContent): Promise<PathInfo> {
    const { session } = this;
    const admitted = { ...content, data: this.#admitChunks(content.data) };
    const keep = session.keep.bind(session);
    return this.#watched(session.store.add(admitted, keep, session.relay.gone));
  }

  /** An upload holds its path's lock, so a laptop that falls asleep in one is not waited for. */
  async #watched<T>(upload: Promise<T>): Promise<T> {
    const { reader, deps } = this.session;
    const { clock } = deps.scheduler;
    const watchdog = startWatchdog(clock, {
      limitMs: deps.stallMs(),
      progress: () => reader.received,
      allowance: () => Number(reader.waiting),
      onStall: (ms) => reader.abort(new Error(`the upload made no progress for ${ms / 1000} s`)),
    });
    return upload.finally(() => watchdog.cancel());
  }

  async *#admitPaths(paths: AsyncIterable<PathData> | Iterable<PathData>): AsyncIterable<PathData> {
    for await (const data of paths) {
      this.#count(data.info.narSize);
      await this.session.keep([data.info.path]);
      yield data;
    }
  }

  async *#admitChunks(chunks: NewContent["data"]): AsyncIterable<Buffer> {
    for await (const chunk of chunks) {
      this.#count(chunk.length);
      yield chunk;
    }
  }

  #count(bytes: number): void {
    this.#bytes += bytes;
    const limit = this.session.store.options.maxSize();
    if (this.#bytes <= limit) return;
    throw new Error(`the inputs are larger than the gateway's store of ${formatBytes(limit)}`);
  }
}
