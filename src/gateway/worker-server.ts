import { Readable } from "node:stream";
import {
  type BuildOptions,
  encodeBuiltOutputs,
  encodeError,
  encodePathInfo,
  encodeVerdict,
  encodeVersion,
  message,
  type PathData,
  readDerivation,
  readGreeting,
  readNar,
  readPath,
  readPathInfo,
  readPaths,
  Stderr,
  str,
  strings,
  u64,
  WireError,
  WireReader,
  WORKER,
  WorkerOp,
} from "../nix/index.ts";
import { VERSION } from "../relay/index.ts";
import { printable } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";
import { WorkerLogWriter } from "./worker-log-writer.ts";

/**
 * The one version that every Nix and Lix takes. It is also the first that can tell a client that it
 * is trusted.
 */
const MINOR = 35;
const TRUSTED = 1;
const NORMAL_MODE = 0;
const LAST = u64(Stderr.Last);

/** Speaks as `nix-daemon --stdio`, as far as a remote builder has to. */
export class WorkerServer {
  #options: BuildOptions = {
    timeoutSeconds: 0,
    maxSilentSeconds: 0,
    maxLogBytes: 0,
    keepFailed: false,
  };

  constructor(readonly session: GatewaySession) {}

  /**
   * After an error the rest of a request may be unread, so it ends the conversation, as it does for
   * Nix.
   */
  async speak(): Promise<void> {
    const { session } = this;
    await this.#greet();
    try {
      while (!(await session.reader.atEnd())) await this.#perform(await session.reader.u64());
    } catch (error) {
      await session.send(encodeError(`drover: ${printable((error as Error).message)}`));
      // Nix may still be sending, and reads the error only afterwards.
      await session.discardInput();
    }
  }

  async #greet(): Promise<void> {
    const { session } = this;
    const { reader } = session;
    await session.send(u64(WORKER.serverMagic), encodeVersion(WORKER.major, MINOR));
    const minor = await readGreeting(reader, { ...WORKER, magic: WORKER.clientMagic });
    if (await reader.bool()) await reader.u64(); // CPU affinity
    await reader.u64(); // reserved space
    await session.send(
      ...(minor >= 33 ? [str(`drover-${VERSION}`)] : []),
      ...(minor >= 35 ? [u64(TRUSTED)] : []),
      LAST,
    );
  }

  async #perform(op: number): Promise<void> {
    const { session } = this;
    const { reader } = session;
    switch (op) {
      case WorkerOp.IsValidPath:
        return session.send(LAST, u64((await session.valid([await readPath(reader)])).length));
      case WorkerOp.AddTempRoot:
        await session.keep([await readPath(reader)]);
        return session.send(LAST, u64(1));
      case WorkerOp.SetOptions:
        this.#options = await readOptions(reader);
        return session.send(LAST);
      case WorkerOp.QueryPathInfo: {
        const infos = await session.infos([await readPath(reader)]);
        return session.send(LAST, u64(infos.length), ...infos.map(encodePathInfo));
      }
      case WorkerOp.QueryValidPaths: {
        const paths = await readPaths(reader);
        const substitute = await reader.bool();
        return session.send(LAST, strings(await session.valid(paths, substitute)));
      }
      case WorkerOp.NarFromPath:
        return session.dump(await readPath(reader), LAST);
      case WorkerOp.AddToStoreNar: {
        const info = await readPathInfo(reader, await readPath(reader));
        return this.#import(async function* (framed) {
          yield { info, nar: readNar(framed, info.narSize) };
        });
      }
      case WorkerOp.AddMultipleToStore:
        return this.#import(async function* (framed) {
          for (let left = await framed.u64(); left > 0; left--) {
            const info = await readPathInfo(framed, await readPath(framed));
            yield { info, nar: readNar(framed, info.narSize) };
          }
        });
      case WorkerOp.BuildDerivation:
        return session.send(LAST, await this.#build());
      default:
        throw new Error(
          `the gateway takes builds and nothing else: operation ${op} is not supported`,
        );
    }
  }

  /** Consumes two flags and a framed stream. */
  async #import(pathsIn: (framed: WireReader) => AsyncIterable<PathData>): Promise<void> {
    const { reader } = this.session;
    if (await reader.bool()) throw new Error("the gateway does not repair paths");
    await reader.bool(); // do not check signatures
    const framed = new WireReader(Readable.from(reader.frames(), { objectMode: false }));
    await this.session.import(pathsIn(framed));
    if (!(await framed.atEnd())) throw new WireError("there is more data than was announced");
    await this.session.send(LAST);
  }

  async #build(): Promise<Buffer> {
    const { session } = this;
    const [drvPath, derivation] = [
      await readPath(session.reader),
      await readDerivation(session.reader),
    ];
    if ((await session.reader.u64()) !== NORMAL_MODE)
      throw new Error("the gateway does not check or repair builds");
    const subscriber = new WorkerLogWriter(session, drvPath);
    const result = await session.build({ drvPath, derivation, limits: this.#options }, subscriber);
    subscriber.end();
    const verdict = { ...result, message: subscriber.withTail(result.message) };
    return message(encodeVerdict(verdict), encodeBuiltOutputs(derivation, result));
  }
}

/** Consumes all of a client's settings, and keeps its limits. It has no say in any other. */
async function readOptions(reader: WireReader): Promise<BuildOptions> {
  await reader.exactly(5 * 8);
  const maxSilentSeconds = await reader.u64();
  await reader.exactly(6 * 8);
  const overrides = new Map(
    await reader.list(
      async (): Promise<[string, string]> => [await reader.text(), await reader.text()],
      10_000,
    ),
  );
  const limit = (name: string): number =>
    Math.max(0, Number.parseInt(overrides.get(name) ?? "", 10) || 0);
  return {
    maxSilentSeconds,
    timeoutSeconds: limit("timeout"),
    maxLogBytes: limit("max-build-log-size"),
    keepFailed: false,
  };
}
