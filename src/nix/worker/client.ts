import { type BuildResult, MAX_OUTPUTS, readBuiltOutputs, readVerdict } from "../build-result.ts";
import { type Connection, StoreError } from "../connection.ts";
import { type BasicDerivation, encodeDerivation } from "../derivation.ts";
import { realisationId } from "../derivation-hash.ts";
import { encodeVersion, readGreeting } from "../greeting.ts";
import {
  encodePathInfo,
  type PathData,
  type PathInfo,
  readPathInfo,
  readSignatures,
} from "../path-info.ts";
import { encodeRealisation, parseRealisation, type Realisation } from "../realisation.ts";
import type { BuildLog, BuildRequest, Store } from "../store.ts";
import { readPath, readPaths, type StorePath, storeDirOf } from "../store-path.ts";
import { exportInOrder, importInOrder } from "../transfer.ts";
import { WireError } from "../wire/read.ts";
import { message, str, strings, u64 } from "../wire/write.ts";
import { REALISATIONS_BY_PATH, WORKER, WorkerOp } from "./protocol.ts";
import { collectGarbage, type WorkerRequest } from "./queries.ts";
import { encodeSetOptions, type NixConfig } from "./set-options.ts";
import { readStderr } from "./stderr.ts";

const NORMAL_MODE = u64(0);

interface Negotiated {
  readonly minor: number;
  readonly realisationsByPath: boolean;
  readonly nixVersion: string | undefined;
  readonly trusted: boolean | undefined;
}

/** A store behind `nix-daemon --stdio`. */
export class WorkerStore implements Store {
  readonly connection: Connection;
  readonly nixVersion: string | undefined;
  readonly trusted: boolean | undefined;
  readonly canSubstitute = true;
  readonly reportsActivities = true;
  optionsChanged = false;
  readonly #negotiated: Negotiated;

  private constructor(connection: Connection, negotiated: Negotiated) {
    this.connection = connection;
    this.#negotiated = negotiated;
    this.nixVersion = negotiated.nixVersion;
    this.trusted = negotiated.trusted;
  }

  static open(connection: Connection): Promise<WorkerStore> {
    const { reader } = connection;
    return connection.exchange(async () => {
      connection.post(message(u64(WORKER.clientMagic), encodeVersion(WORKER.major, WORKER.minor)));
      const minor = Math.min(
        WORKER.minor,
        await readGreeting(reader, { ...WORKER, magic: WORKER.serverMagic }),
      );
      if (minor >= 38) connection.post(strings([REALISATIONS_BY_PATH]));
      connection.post(message(u64(0), u64(0))); // CPU affinity, reserved space
      const realisationsByPath =
        minor >= 38 && (await reader.texts()).includes(REALISATIONS_BY_PATH);
      const nixVersion = minor >= 33 ? await reader.text(256) : undefined;
      const trusted = minor >= 35 ? [undefined, true, false][await reader.u64()] : undefined;
      await readStderr(connection);
      return new WorkerStore(connection, { minor, realisationsByPath, nixVersion, trusted });
    });
  }

  pin(paths: readonly StorePath[]): Promise<Set<StorePath>> {
    const roots = paths.map((path) => message(u64(WorkerOp.AddTempRoot), str(path)));
    return this.#batch([...roots, queryValidPaths(paths, false)], async () => {
      for (const _ of roots) await this.#reply(() => this.connection.reader.u64());
      return this.#readValidPaths();
    });
  }

  substitute(paths: readonly StorePath[], log?: Pick<BuildLog, "event">): Promise<Set<StorePath>> {
    const { connection } = this;
    return this.#batch([queryValidPaths(paths, true)], async () => {
      await connection.withoutTimeout(() => readStderr(connection, log));
      return new Set(await readPaths(connection.reader));
    });
  }

  validPaths(paths: readonly StorePath[]): Promise<Set<StorePath>> {
    return this.#batch([queryValidPaths(paths, false)], () => this.#readValidPaths());
  }

  /** Runs one of the operations in queries.ts. It may wait for substituters, so it has no limit. */
  perform<T>({ bytes, data, readResult }: WorkerRequest<T>, log?: Partial<BuildLog>): Promise<T> {
    const { connection } = this;
    return this.#batch([bytes], async () => {
      if (data) {
        for await (const chunk of data) await connection.send(u64(chunk.length), chunk);
        connection.post(u64(0));
      }
      await connection.withoutTimeout(() => readStderr(connection, log));
      connection.settled();
      return readResult(connection.reader);
    });
  }

  /** Deletes paths that nothing keeps alive, until this many bytes are freed or none is left. */
  collectGarbage(bytes: number): Promise<void> {
    return this.perform(collectGarbage({ bytes }));
  }

  deletePaths(paths: readonly StorePath[]): Promise<void> {
    return this.perform(collectGarbage({ paths }));
  }

  pathInfos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    const { reader } = this.connection;
    const requests = paths.map((path) => message(u64(WorkerOp.QueryPathInfo), str(path)));
    return this.#batch(requests, async () => {
      const infos: PathInfo[] = [];
      for (const path of paths)
        if (await this.#reply(() => reader.bool())) infos.push(await readPathInfo(reader, path));
      return infos;
    });
  }

  exportPaths(infos: readonly PathInfo[]): AsyncIterable<PathData> {
    return exportInOrder(this.connection, infos, {
      request: ({ path }) => message(u64(WorkerOp.NarFromPath), str(path)),
      preamble: () => readStderr(this.connection),
    });
  }

  // AddMultipleToStore would be no faster, and before Nix 2.18 it misreads whatever follows a path
  // that is valid.
  importPaths(
    paths: AsyncIterable<PathData>,
    imported?: (info: PathInfo) => void,
    signatures: "checked" | "unchecked" = "unchecked",
  ): Promise<void> {
    const { connection } = this;
    const [repair, dontCheckSignatures] = [u64(false), u64(signatures === "unchecked")];
    return importInOrder(connection, paths, {
      async send({ info, nar }) {
        connection.post(
          message(
            u64(WorkerOp.AddToStoreNar),
            str(info.path),
            encodePathInfo(info),
            repair,
            dontCheckSignatures,
          ),
        );
        for await (const chunk of nar) await connection.send(u64(chunk.length), chunk);
        connection.post(u64(0));
      },
      async confirm(info) {
        await readStderr(connection);
        imported?.(info);
      },
    });
  }

  /** The request cannot carry the build's options. `setOptions` sets them. */
  build({ drvPath, derivation, log }: BuildRequest): Promise<BuildResult> {
    const request = message(
      u64(WorkerOp.BuildDerivation),
      str(drvPath),
      encodeDerivation(derivation),
      NORMAL_MODE,
    );
    return this.#batch([request], async () => {
      await this.connection.withoutTimeout(() => readStderr(this.connection, log));
      return this.#readResult(storeDirOf(drvPath));
    });
  }

  async buildFromStore(
    { drvPath, log }: { drvPath: StorePath; log: Partial<BuildLog> },
    outputs = "*",
  ): Promise<BuildResult> {
    const { connection } = this;
    if (this.#negotiated.minor < 34) {
      throw new StoreError(
        connection.peer,
        "refused",
        "building as an untrusted user needs Nix 2.8 or later there",
      );
    }
    const request = message(
      u64(WorkerOp.BuildPathsWithResults),
      strings([`${drvPath}!${outputs}`]),
      NORMAL_MODE,
    );
    return this.#batch([request], async () => {
      await connection.withoutTimeout(() => readStderr(connection, log));
      if ((await connection.reader.u64()) !== 1)
        throw new WireError("expected the result of one build");
      await connection.reader.text(); // the derived path
      return this.#readResult(storeDirOf(drvPath));
    });
  }

  /** Records which path a floating content-addressed output became. */
  registerRealisation(
    drvPath: StorePath,
    derivation: BasicDerivation,
    name: string,
    built: Realisation,
  ): Promise<void> {
    const { path, signatures } = built;
    const body = this.#negotiated.realisationsByPath
      ? message(str(drvPath), str(name), str(path), strings(signatures))
      : str(encodeRealisation(realisationId(derivation, name), built));
    return this.#batch([u64(WorkerOp.RegisterDrvOutput), body], () => readStderr(this.connection));
  }

  /** The path that the store has recorded for a floating output, if any. */
  realisedPath(
    drvPath: StorePath,
    derivation: BasicDerivation,
    name: string,
  ): Promise<StorePath | undefined> {
    const { reader } = this.connection;
    const { realisationsByPath } = this.#negotiated;
    const id = realisationsByPath
      ? message(str(drvPath), str(name))
      : str(realisationId(derivation, name));
    return this.#batch([u64(WorkerOp.QueryRealisation), id], async () => {
      if (!(await this.#reply(() => reader.bool()))) return undefined;
      if (!realisationsByPath)
        return parseRealisation(await reader.text(), storeDirOf(drvPath)).path;
      const path = await readPath(reader);
      await readSignatures(reader);
      return path;
    });
  }

  setOptions(settings: NixConfig, overrides: NixConfig = {}): Promise<void> {
    this.optionsChanged = true;
    return this.#batch([encodeSetOptions(settings, overrides)], () => readStderr(this.connection));
  }

  async #readResult(storeDir: string): Promise<BuildResult> {
    const { reader } = this.connection;
    const verdict = await readVerdict(reader, this.#negotiated.minor >= 37);
    if (!this.#negotiated.realisationsByPath)
      return { ...verdict, outputs: await readBuiltOutputs(reader, storeDir) };
    const readOutput = async (): Promise<[string, Realisation]> => [
      await reader.text(),
      { path: await readPath(reader), signatures: await readSignatures(reader) },
    ];
    return { ...verdict, outputs: new Map(await reader.list(readOutput, MAX_OUTPUTS)) };
  }

  async #readValidPaths(): Promise<Set<StorePath>> {
    return new Set(await this.#reply(() => readPaths(this.connection.reader)));
  }

  async #reply<T>(read: () => Promise<T>): Promise<T> {
    await readStderr(this.connection);
    return read();
  }

  #batch<T>(requests: Buffer[], readReplies: () => Promise<T>): Promise<T> {
    this.connection.post(Buffer.concat(requests));
    return this.connection.exchange(readReplies);
  }
}

function queryValidPaths(paths: readonly StorePath[], substitute: boolean): Buffer {
  return message(u64(WorkerOp.QueryValidPaths), strings(paths), u64(substitute));
}
