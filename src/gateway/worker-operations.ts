import { Readable } from "node:stream";
import {
  addSignatures,
  type BuildOptions,
  type DerivedPath,
  encodePathInfo,
  encodeRealisation,
  list,
  message,
  type PathData,
  parseDerivedPath,
  parseRealisation,
  parseStorePath,
  queryPathFromHashPart,
  queryReferrers,
  querySubstitutablePaths,
  queryValidDerivers,
  readDerivation,
  readDerivedPaths,
  readNar,
  readPath,
  readPathInfo,
  readPaths,
  readSignatures,
  str,
  strings,
  u64,
  WireError,
  WireReader,
  WorkerOp,
} from "../nix/index.ts";
import { missingPaths, outputMap, realisationOf } from "./derivation-queries.ts";
import type { GatewaySession } from "./gateway-session.ts";
import { buildDerivation, buildPaths, buildPathsWithResults } from "./worker-builds.ts";
import { NO_CHECK_OR_REPAIR } from "./worker-refusals.ts";

const NORMAL_MODE = 0;
const MAX_NAME = 4096;
const OK = u64(1);
const NOTHING = Buffer.alloc(0);

export type OperationResult = Buffer | AsyncIterable<Buffer>;

/** One conversation in the worker protocol. */
export interface WorkerConversation {
  readonly session: GatewaySession;
  readonly reader: WireReader;
  limits: BuildOptions;
}

/**
 * Consumes the whole of a request, and returns the function that answers it. The conversation
 * survives an error in that function, but not one in the request or in a streamed reply.
 */
type Operation = (conversation: WorkerConversation) => Promise<() => Promise<OperationResult>>;

/** An operation whose arguments `read` consumes. */
function operation<A>(
  read: (reader: WireReader) => Promise<A>,
  answer: (args: A, session: GatewaySession) => Promise<OperationResult>,
): Operation {
  return async ({ reader, session }) => {
    const args = await read(reader);
    return () => answer(args, session);
  };
}

/** An operation that does its work while it reads, since its request ends in a stream. */
function streaming(consume: (conversation: WorkerConversation) => Promise<Buffer>): Operation {
  return async (conversation) => {
    const reply = await consume(conversation);
    return async () => reply;
  };
}

export const OPERATIONS: Readonly<Record<number, Operation>> = {
  [WorkerOp.SetOptions]: streaming(async (conversation) => {
    conversation.limits = await readLimits(conversation.reader);
    return NOTHING;
  }),
  [WorkerOp.AddTempRoot]: operation(readPath, (path, session) =>
    session.keep([path]).then(() => OK),
  ),

  [WorkerOp.IsValidPath]: operation(readPath, async (path, session) =>
    u64((await session.valid([path])).length),
  ),
  [WorkerOp.QueryValidPaths]: operation(
    async (reader) => [await readPaths(reader), await reader.bool()] as const,
    async ([paths, substitute], session) => strings(await session.valid(paths, substitute)),
  ),
  [WorkerOp.QueryPathInfo]: operation(readPath, async (path, session) =>
    list(await session.infos([path]), encodePathInfo),
  ),
  [WorkerOp.QueryPathFromHashPart]: operation(
    (reader) => reader.text(MAX_NAME),
    async (hashPart, session) => str((await session.ask(queryPathFromHashPart(hashPart))) ?? ""),
  ),
  [WorkerOp.QuerySubstitutablePaths]: operation(readPaths, (paths, session) =>
    session.ask(querySubstitutablePaths(paths)).then(strings),
  ),
  [WorkerOp.QueryReferrers]: operation(readPath, (path, session) =>
    session.ask(queryReferrers(path)).then(strings),
  ),
  [WorkerOp.QueryValidDerivers]: operation(readPath, (path, session) =>
    session.ask(queryValidDerivers(path)).then(strings),
  ),
  [WorkerOp.QueryMissing]: operation(readDerivedPaths, async (targets, session) => {
    const missing = await missingPaths(session, targets);
    const paths = [missing.willBuild, missing.willSubstitute, missing.unknown];
    return message(...paths.map(strings), u64(missing.downloadSize), u64(missing.narSize));
  }),
  [WorkerOp.QueryDerivationOutputMap]: operation(readPath, async (drvPath, session) =>
    list([...(await outputMap(session, drvPath))], ([name, path]) =>
      message(str(name), str(path ?? "")),
    ),
  ),
  [WorkerOp.QueryRealisation]: operation(
    (reader) => reader.text(MAX_NAME),
    async (id, session) => {
      const path = await realisationOf(session, id);
      return strings(path ? [encodeRealisation(id, session.store.signed(id, path))] : []);
    },
  ),
  [WorkerOp.NarFromPath]: operation(readPath, (path, session) => session.narOf(path)),

  [WorkerOp.AddToStore]: streaming(async ({ reader, session }) => {
    const [name, method] = [await reader.text(MAX_NAME), await reader.text(MAX_NAME)];
    const references = await readPaths(reader);
    if (await reader.bool()) throw new Error(NO_CHECK_OR_REPAIR);
    const info = await session.uploads.add({ name, method, references, data: reader.frames() });
    return message(str(info.path), encodePathInfo(info));
  }),
  [WorkerOp.AddToStoreNar]: streaming(async (conversation) => {
    const { reader } = conversation;
    const info = await readPathInfo(reader, await readPath(reader));
    return importFramed(conversation, async function* (framed) {
      yield { info, nar: readNar(framed, info.narSize) };
    });
  }),
  [WorkerOp.AddMultipleToStore]: streaming((conversation) =>
    importFramed(conversation, async function* (framed) {
      for (let left = await framed.u64(); left > 0; left--) {
        const info = await readPathInfo(framed, await readPath(framed));
        yield { info, nar: readNar(framed, info.narSize) };
      }
    }),
  ),
  [WorkerOp.AddBuildLog]: streaming(async ({ reader, session }) => {
    session.requireTrust("add build logs");
    const drvPath = parseStorePath(
      `${session.store.options.storeDir}/${await reader.text(MAX_NAME)}`,
    );
    const log = session.deps.logs.create(drvPath, session.store.options.clock.now());
    try {
      for await (const chunk of reader.frames()) log.write(chunk);
    } finally {
      await log.end();
    }
    return OK;
  }),
  [WorkerOp.AddSignatures]: operation(
    async (reader) => [await readPath(reader), await readSignatures(reader)] as const,
    async ([path, signatures], session) => {
      session.requireTrust("add signatures");
      await session.ask(addSignatures(path, signatures));
      session.store.paths.forget();
      return OK;
    },
  ),
  [WorkerOp.RegisterDrvOutput]: operation(
    (reader) => reader.text(),
    async (json, session) => {
      session.requireTrust("register the outputs of derivations");
      const { id, path } = parseRealisation(json, session.store.options.storeDir);
      session.store.realisations.set(id, path);
      return NOTHING;
    },
  ),

  [WorkerOp.EnsurePath]: operation(readPath, (path, session) =>
    buildPaths(session, [parseDerivedPath(path)]).then(() => OK),
  ),
  [WorkerOp.BuildPaths]: buildOperation((session, targets) =>
    buildPaths(session, targets).then(() => OK),
  ),
  [WorkerOp.BuildPathsWithResults]: buildOperation(buildPathsWithResults),
  [WorkerOp.BuildDerivation]: async ({ reader, session, limits }) => {
    const [drvPath, derivation] = [await readPath(reader), await readDerivation(reader)];
    const mode = await reader.u64();
    return async () => {
      if (mode !== NORMAL_MODE) throw new Error(NO_CHECK_OR_REPAIR);
      return buildDerivation(session, { drvPath, derivation, limits });
    };
  },
};

function buildOperation(
  build: (session: GatewaySession, targets: DerivedPath[]) => Promise<Buffer>,
): Operation {
  return operation(
    async (reader) => [await readDerivedPaths(reader), await reader.u64()] as const,
    async ([targets, mode], session) => {
      if (mode !== NORMAL_MODE) throw new Error(NO_CHECK_OR_REPAIR);
      return build(session, targets);
    },
  );
}

/** Consumes two flags and a framed stream. */
async function importFramed(
  { reader, session }: WorkerConversation,
  pathsIn: (framed: WireReader) => AsyncIterable<PathData>,
): Promise<Buffer> {
  if (await reader.bool()) throw new Error(NO_CHECK_OR_REPAIR);
  await reader.bool(); // do not check signatures: the client's trust decides that
  const framed = new WireReader(Readable.from(reader.frames(), { objectMode: false }));
  await session.uploads.import(pathsIn(framed));
  if (!(await framed.atEnd())) throw new WireError("there is more data than was announced");
  return NOTHING;
}

/** Consumes all of a client's settings, and keeps its limits. It has no say in any other. */
async function readLimits(reader: WireReader): Promise<BuildOptions> {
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
