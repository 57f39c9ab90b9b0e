import { once } from "node:events";
import type { ConnectionOptions, PathData, PathInfo, Store, StorePath } from "../../nix/index.ts";
import { Connection, readNar, ServeStore } from "../../nix/index.ts";
import type { FarEnd } from "./far-end.ts";
import { startFilter } from "./local-filter.ts";
import type { LinkCodec } from "./scripts.ts";
import { MAX_DELTA_BYTES } from "./scripts.ts";

/** The bases of the deltas that are under way may add up to this. Further copies do without one. */
const MAX_BASE_BYTES_IN_FLIGHT = 2 * MAX_DELTA_BYTES;
let baseBytesInFlight = 0;

/** One way to copy paths with fewer bytes. After any failure, the caller copies them whole. */
export interface EncodedCopy extends Pick<Store, "importPaths" | "exportPaths"> {
  /** Set once it has succeeded, if the bytes on the link could be counted. */
  readonly result?: { readonly wireBytes: number; readonly base: StorePath | undefined };
}

export interface CodecCopyDeps extends ConnectionOptions {
  readonly farEnd: FarEnd;
  readonly signal: AbortSignal;
  /** Reads a base from this host's store. */
  narOf(base: PathInfo): AsyncIterable<Buffer>;
}

/** Runs one copy through zstd or gzip on both ends, on a channel of its own. */
export class CodecCopy implements EncodedCopy {
  result: EncodedCopy["result"];

  /** Both ends have `base`, with the same NAR hash. */
  constructor(
    readonly deps: CodecCopyDeps,
    readonly codec: LinkCodec,
    readonly base?: PathInfo,
  ) {}

  async importPaths(
    paths: AsyncIterable<PathData>,
    imported?: (info: PathInfo) => void,
  ): Promise<void> {
    const { connection, succeed } = await this.#connect({ kind: "upload" });
    async function* thenEnd(): AsyncGenerator<PathData> {
      yield* paths;
      connection.pipes.stdin.end();
    }
    try {
      await ServeStore.importWithoutWaiting(connection, thenEnd(), imported);
      succeed();
    } finally {
      connection.close();
    }
  }

  async *exportPaths(infos: readonly PathInfo[]): AsyncGenerator<PathData> {
    for (const info of infos) {
      const { path, narSize } = info;
      const { connection, succeed } = await this.#connect({
        kind: "download",
        nar: { path, narSize },
      });
      async function* nar(): AsyncGenerator<Buffer> {
        yield* readNar(connection.reader, narSize);
        succeed();
      }
      try {
        yield { info, nar: connection.stream(nar()) };
      } finally {
        connection.close();
      }
    }
  }

  async #connect(
    request: { kind: "upload" } | { kind: "download"; nar: Pick<PathInfo, "path" | "narSize"> },
  ): Promise<{ connection: Connection; succeed(): void }> {
    const { deps, codec } = this;
    const fits = baseBytesInFlight + (this.base?.narSize ?? 0) <= MAX_BASE_BYTES_IN_FLIGHT;
    const base = fits ? this.base : undefined;
    const isUpload = request.kind === "upload";
    const filter = startFilter(isUpload ? "encode" : "decode", codec, base && deps.narOf(base));
    baseBytesInFlight += base?.narSize ?? 0;
    filter.output.once("close", () => {
      baseBytesInFlight -= base?.narSize ?? 0;
    });
    const farBase = base && { path: base.path, narSize: base.narSize };
    const started = await deps.farEnd
      .startTransfer({ ...request, codec, base: farBase })
      .catch(() => {});
    if (!started || filter.output.destroyed) {
      filter.close();
      started?.channel.close();
      throw new Error("one end did not start the transfer");
    }
    const { channel } = started;
    const [from, to] = isUpload ? [filter.output, channel.stdin] : [channel.stdout, filter.input];
    const [stdin, stdout] = isUpload
      ? [filter.input, channel.stdout]
      : [channel.stdin, filter.output];
    let wireBytes = 0;
    from.pipe(to);
    from.on("data", ({ length }: Buffer) => {
      wireBytes += length;
    });
    // A channel that breaks has no end of its own to pass on.
    void channel.ended.then(() => isUpload || filter.input.end());
    const abort = (): void => connection.close(deps.signal.reason);
    const close = (): void => {
      deps.signal.removeEventListener("abort", abort);
      from.unpipe(to);
      filter.close();
      channel.close();
    };
    const ended = isUpload
      ? channel.ended
      : once(stdout, "close").then(() => "the NARs ended", String);
    const pipes = { ...channel, stdin, stdout, ended, close, movedBytes: () => wireBytes };
    const connection = new Connection(pipes, deps);
    stdout.resume();
    // A filter whose base has failed is destroyed, and has no end to pass on either.
    filter.output.once("close", () => filter.output.readableEnded || connection.close());
    deps.signal.addEventListener("abort", abort);
    if (deps.signal.aborted) abort();
    const succeed = (): void => {
      this.result = { wireBytes, base: base?.path };
    };
    return { connection, succeed };
  }
}

/** For a far end without a shell. It runs one copy in a session that SSH itself compresses. */
export function sshCompressedCopy(farEnd: FarEnd, signal: AbortSignal): EncodedCopy {
  const open = async (): Promise<{ store: Store; close(): void }> => {
    const store = await farEnd.openCompressed();
    if (!store) throw new Error("the configuration of SSH turns compression off");
    const close = (): void => {
      signal.removeEventListener("abort", close);
      store.connection.close();
    };
    signal.addEventListener("abort", close);
    if (signal.aborted) close();
    return { store, close };
  };
  return {
    async importPaths(paths, imported) {
      const { store, close } = await open();
      await store.importPaths(paths, imported).finally(close);
    },
    async *exportPaths(infos) {
      const { store, close } = await open();
      try {
        yield* store.exportPaths(infos);
      } finally {
        close();
      }
    },
  };
}
