import { setImmediate as nextTurn } from "node:timers/promises";
import { type BuildResult, readBuiltOutputs, readVerdict, succeeded } from "../build-result.ts";
import type { Connection } from "../connection.ts";
import { encodeDerivation } from "../derivation.ts";
import { encodeVersion, readGreeting } from "../greeting.ts";
import {
  encodePathInfo,
  MAX_NAR_SIZE,
  type PathData,
  type PathInfo,
  readContentAddress,
  readNarHash,
  readSignatures,
} from "../path-info.ts";
import type { BuildRequest, Store } from "../store.ts";
import { readOptionalPath, readPaths, type StorePath, storeDirOf } from "../store-path.ts";
import { exportInOrder, importInOrder } from "../transfer.ts";
import { WireError } from "../wire/read.ts";
import { message, str, strings, u64 } from "../wire/write.ts";
import { SERVE, ServeCommand } from "./protocol.ts";

/**
 * A store behind `nix-store --serve --write`. It has no error replies: Nix prints its error on
 * stderr and exits.
 */
export class ServeStore implements Store {
  readonly connection: Connection;
  readonly nixVersion = undefined;
  readonly trusted = undefined;
  readonly reportsActivities = false;
  canSubstitute = true;
  readonly #minor: number;
  #latestOutputs: PathInfo[] = [];

  private constructor(connection: Connection, minor: number) {
    this.connection = connection;
    this.#minor = minor;
  }

  /** For input that reaches the store only when it has ended, so that no answer can be awaited. */
  static importWithoutWaiting(
    connection: Connection,
    paths: AsyncIterable<PathData>,
    imported?: (info: PathInfo) => void,
  ): Promise<void> {
    const greeted = ServeStore.open(connection);
    greeted.catch(() => {});
    return importInto(connection, paths, imported, greeted);
  }

  static open(connection: Connection): Promise<ServeStore> {
    return connection.exchange(async () => {
      connection.post(message(u64(SERVE.clientMagic), encodeVersion(SERVE.major, SERVE.minor)));
      const minor = await readGreeting(connection.reader, { ...SERVE, magic: SERVE.serverMagic });
      return new ServeStore(connection, Math.min(minor, SERVE.minor));
    });
  }

  pin(paths: readonly StorePath[]): Promise<Set<StorePath>> {
    return this.#validPaths(paths, false);
  }

  substitute(paths: readonly StorePath[]): Promise<Set<StorePath>> {
    return this.connection.withoutTimeout(() => this.#validPaths(paths, true));
  }

  async pathInfos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    const known = this.#latestOutputs.filter(({ path }) => paths.includes(path));
    return known.length === paths.length ? known : this.#queryPathInfos(paths);
  }

  #queryPathInfos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    const { reader } = this.connection;
    return this.connection.exchange(async () => {
      this.connection.post(message(u64(ServeCommand.QueryPathInfos), strings(paths)));
      const asked = new Set(paths);
      const infos: PathInfo[] = [];
      for (let path = await readOptionalPath(reader); path; path = await readOptionalPath(reader)) {
        if (!asked.delete(path))
          throw new WireError(`it described ${path}, which nobody asked for`);
        const deriver = await readOptionalPath(reader);
        const references = await readPaths(reader);
        await reader.u64(); // download size
        const narSize = await reader.u64(MAX_NAR_SIZE);
        const narHash = await readNarHash(reader);
        const ca = await readContentAddress(reader);
        infos.push({
          path,
          deriver,
          references,
          narSize,
          narHash,
          ca,
          signatures: await readSignatures(reader),
        });
      }
      return infos;
    });
  }

  exportPaths(infos: readonly PathInfo[]): AsyncIterable<PathData> {
    return exportInOrder(this.connection, infos, {
      request: ({ path }) => message(u64(ServeCommand.DumpStorePath), str(path)),
    });
  }

  importPaths(paths: AsyncIterable<PathData>, imported?: (info: PathInfo) => void): Promise<void> {
    return importInto(this.connection, paths, imported);
  }

  build({ drvPath, derivation, options, log, replayed }: BuildRequest): Promise<BuildResult> {
    const { connection } = this;
    const { reader } = connection;
    this.canSubstitute = false;
    const limits = [options.maxSilentSeconds, options.timeoutSeconds, options.maxLogBytes];
    const noRepeats = [0, 0];
    const settings = [
      ...limits,
      ...noRepeats,
      ...(this.#minor >= 7 ? [options.keepFailed] : []),
    ].map(u64);
    return this.#withLog({ log, replayed }, async () => {
      connection.post(
        message(
          u64(ServeCommand.BuildDerivation),
          str(drvPath),
          encodeDerivation(derivation),
          ...settings,
        ),
      );
      const verdict = await connection.withoutTimeout(() => readVerdict(reader));
      return {
        ...verdict,
        outputs: this.#minor >= 6 ? await readBuiltOutputs(reader, storeDirOf(drvPath)) : new Map(),
      };
    });
  }

  /**
   * The log comes on stderr, which the reply can overtake. All of it was written before the reply,
   * and each hop forwards both streams in the same loop, so it is complete once a whole round trip
   * brings no more of it. That round trip asks what the caller will ask next. Pipes
   * that carry the two streams by separate processes say themselves when the log is complete.
   */
  async #withLog(
    { log, replayed }: Pick<BuildRequest, "log" | "replayed">,
    operation: () => Promise<BuildResult>,
  ): Promise<BuildResult> {
    const { connection } = this;
    const { stderr } = connection;
    let heard = false;
    const forward = (chunk: Buffer): void => {
      heard = true;
      log.write(chunk);
    };
    stderr.on("data", forward);
    connection.stderrIsLog = true;
    try {
      const result = await connection.exchange(operation);
      const outputs = succeeded(result) ? [...result.outputs.values()].map(({ path }) => path) : [];
      await connection.withoutTimeout(async () => {
        const flushed = connection.pipes.flushStderr?.();
        do {
          heard = false;
          if (!replayed) this.#latestOutputs = await this.#queryPathInfos(outputs);
          await (flushed ?? nextTurn());
        } while (heard && !flushed);
      });
      connection.forgetStderr();
      connection.stderrIsLog = false;
      return result;
    } finally {
      stderr.off("data", forward);
    }
  }

  #validPaths(paths: readonly StorePath[], substitute: boolean): Promise<Set<StorePath>> {
    return this.connection.exchange(async () => {
      this.connection.post(
        message(u64(ServeCommand.QueryValidPaths), u64(true), u64(substitute), strings(paths)),
      );
      return new Set(await readPaths(this.connection.reader));
    });
  }
}

function importInto(
  connection: Connection,
  paths: AsyncIterable<PathData>,
  imported: ((info: PathInfo) => void) | undefined,
  greeted?: Promise<unknown>,
): Promise<void> {
  return importInOrder(connection, paths, {
    async send({ info, nar }) {
      connection.post(
        message(u64(ServeCommand.AddToStoreNar), str(info.path), encodePathInfo(info)),
      );
      for await (const chunk of nar) await connection.send(chunk);
    },
    async confirm(info) {
      await greeted;
      if ((await connection.reader.u64()) !== 1)
        throw new WireError(`it did not confirm ${info.path}`);
      imported?.(info);
    },
  });
}
