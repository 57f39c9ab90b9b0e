import { once } from "node:events";
import {
  type BuildOptions,
  type BuildResult,
  type PathData,
  type PathInfo,
  type StorePath,
  WireReader,
} from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import {
  type BuildSubscriber,
  type Client,
  closureOf,
  formatBytes,
  isOwnProbePath,
} from "../scheduler/index.ts";
import { startWatchdog, waitAtMost } from "../time/index.ts";
import type { DerivationRequest, SharedBuilds } from "./builds.ts";
import type { GatewayStore } from "./store.ts";

const LINGER_MS = 2000;

interface Limits {
  /** The operator's limit for a build, which a client can only shorten. */
  readonly timeoutSeconds: number;
  /** How long an upload may stand still. */
  readonly stallMs: number;
}

/**
 * One client's connection, and all that it can do, whichever protocol it speaks. What it names is
 * kept until it leaves.
 */
export class GatewaySession {
  readonly reader: WireReader;
  readonly #hold: (paths: readonly StorePath[]) => Promise<void>;
  /** Nix cancels a build by closing its end. */
  readonly #hungUp = new AbortController();
  #importedBytes = 0;

  constructor(
    readonly relay: RelayConnection,
    readonly client: Client,
    readonly store: GatewayStore,
    readonly builds: SharedBuilds,
    readonly limits: Limits,
  ) {
    this.reader = new WireReader(relay.input);
    this.#hold = store.holdUntil(relay.gone);
    for (const event of ["end", "close"])
      relay.input.on(event, () => this.#hungUp.abort(new Error("the client went away")));
  }

  send(...parts: Buffer[]): Promise<void> | void {
    return this.relay.write(1, parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts));
  }

  /** Returns once the client has hung up, or has had a moment to. */
  async discardInput(): Promise<void> {
    const { signal } = this.#hungUp;
    this.reader.abort(new Error("the conversation is over"));
    if (!signal.aborted) await waitAtMost(this.store.clock, LINGER_MS, once(signal, "abort"));
  }

  async keep(paths: readonly StorePath[]): Promise<void> {
    if (paths.some(isOwnProbePath))
      throw new Error("this builder is the gateway of the very scheduler that is asking");
    await this.#hold(paths);
  }

  /** With `substitute`, the store first fetches what it can from this host's substituters. */
  async valid(paths: readonly StorePath[], substitute = false): Promise<StorePath[]> {
    await this.keep(paths);
    const valid = await this.store.paths.validPaths(paths, this.relay.gone);
    const missing = substitute ? paths.filter((path) => !valid.has(path)) : [];
    return [
      ...valid,
      ...(missing.length > 0 ? await this.store.substitute(missing, this.relay.gone) : []),
    ];
  }

  async infos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    await this.keep(paths);
    return this.store.infos(paths, this.relay.gone);
  }

  async closure(paths: readonly StorePath[]): Promise<StorePath[]> {
    await this.keep(paths);
    return (await closureOf(this.store.paths, paths, this.relay.gone)).map(({ path }) => path);
  }

  /** Sends `preamble` and the NAR, or throws before anything is sent. */
  async dump(path: StorePath, preamble: Buffer): Promise<void> {
    const infos = await this.infos([path]);
    if (infos.length === 0) throw new Error(`path '${path}' is not valid`);
    await this.send(preamble);
    for await (const { nar } of this.store.paths.export(infos, this.relay.gone))
      for await (const chunk of nar) await this.send(chunk);
  }

  /**
   * An import holds its path's lock, so a laptop that falls asleep in the middle of one must not be
   * waited for.
   */
  async import(paths: AsyncIterable<PathData> | Iterable<PathData>): Promise<void> {
    const { reader, limits } = this;
    const watchdog = startWatchdog(this.store.clock, {
      limitMs: limits.stallMs,
      progress: () => reader.received,
      allowance: () => Number(reader.waiting),
      onStall: (ms) => reader.abort(new Error(`the upload made no progress for ${ms / 1000} s`)),
    });
    try {
      await this.store.import(this.#admit(paths), this.relay.gone);
    } finally {
      watchdog.cancel();
    }
  }

  async build(
    { drvPath, derivation, limits: options }: DerivationRequest,
    subscriber: BuildSubscriber,
  ): Promise<BuildResult> {
    await this.keep([
      ...derivation.inputs,
      ...derivation.outputs.flatMap(({ path }) => path ?? []),
    ]);
    const timeoutSeconds = Math.min(
      ...[options.timeoutSeconds, this.limits.timeoutSeconds].filter(Boolean),
    );
    // A kept directory would fill a builder that the client cannot log in to.
    const limited: BuildOptions = {
      ...options,
      timeoutSeconds: Number.isFinite(timeoutSeconds) ? timeoutSeconds : 0,
      keepFailed: false,
    };
    const result = await this.builds.run(
      { drvPath, derivation, limits: limited },
      this.client,
      subscriber,
      this.#hungUp.signal,
    );
    await this.keep([...result.outputs.values()].map(({ path }) => path));
    return result;
  }

  async *#admit(paths: AsyncIterable<PathData> | Iterable<PathData>): AsyncGenerator<PathData> {
    for await (const data of paths) {
      this.#importedBytes += data.info.narSize;
      const limit = this.store.maxSize();
      if (this.#importedBytes > limit)
        throw new Error(`the inputs are larger than the gateway's store of ${formatBytes(limit)}`);
      await this.keep([data.info.path]);
      yield data;
    }
  }
}
