import { Readable } from "node:stream";
import {
  addSignatures,
  encodeRealisation,
  encodeStoredPathInfo,
  list,
  message,
  type PathData,
  parseDerivedPath,
  parseRealisation,
  parseRejoin,
  parseStorePath,
  queryPathFromHashPart,
  queryReferrers,
  querySubstitutablePaths,
  queryValidDerivers,
  REJOIN_OPTION,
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
import { missingPaths, outputMap } from "./derivation-queries.ts";
import type { GatewaySession } from "./gateway-session.ts";
import { limitsOf } from "./limits.ts";
import { buildDerivation, buildPaths, buildPathsWithResults } from "./worker-builds.ts";
import type { ClientOptions, WorkerConversation } from "./worker-conversation.ts";
import { NO_REPAIR } from "./worker-refusals.ts";

const NORMAL_MODE = 0;
const CHECK_MODE = 2;
const MAX_SIGNATURES = 100;
const MAX_REALISATION = 1024 * 1024;
const MAX_NAME = 4096;
const OK = u64(1);
const NOTHING = Buffer.alloc(0);

export type OperationResult = Buffer | AsyncIterable<Buffer>;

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
    conversation.options = await readOptions(conversation.reader);
    conversation.session.link.note({
      connection: { options: JSON.stringify(conversation.options) },
    });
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
    list(await session.servedInfos([path]), encodeStoredPathInfo),
  ),
  [WorkerOp.QueryPathFromHashPart]: operation(
    (reader) => reader.text(MAX_NAME),
    async (hashPart, session) => str((await session.ask(queryPathFromHashPart(hashPart))) ?? ""),
  ),
  [WorkerOp.QuerySubstitutablePaths]: operation(readPaths, (paths, session) =>
    session.askSubstituters(querySubstitutablePaths(paths)).then(strings),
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
  [WorkerOp.QueryRealisation]: async ({ reader, session, dialect }) => {
    const byPath = dialect.realisationsByPath;
    const id = await (byPath ? readIdByPath(reader) : reader.text(MAX_NAME));
    return async () => {
      const found = await session.realisations.find(id);
      return list(found ? [found] : [], ({ path, signatures }) =>
        byPath
          ? message(str(path), strings(signatures))
          : str(encodeRealisation(id, { path, signatures })),
      );
    };
  },
  [WorkerOp.NarFromPath]: operation(readPath, (path, session) => session.narOf(path)),

  [WorkerOp.AddToStore]: streaming(async ({ reader, session }) => {
    const [name, method] = [await reader.text(MAX_NAME), await reader.text(MAX_NAME)];
    const references = await readPaths(reader);
    if (await reader.bool()) throw new Error(NO_REPAIR);
    const info = await session.uploads.add({ name, method, references, data: reader.frames() });
    return message(str(info.path), encodeStoredPathInfo(info));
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
      const [info] = await session.infos([path]);
      // A store takes them from anyone, and a path with too many could no longer be read.
      if (new Set([...(info?.signatures ?? []), ...signatures]).size > MAX_SIGNATURES)
        throw new Error(`a path can have ${MAX_SIGNATURES} signatures`);
      await session.ask(addSignatures(path, signatures));
      session.store.paths.forget();
      return OK;
    },
  ),
  [WorkerOp.RegisterDrvOutput]: async ({ reader, session, dialect }) => {
    const { id, ...realisation } = dialect.realisationsByPath
      ? {
          id: await readIdByPath(reader),
          path: await readPath(reader),
          signatures: await readSignatures(reader),
        }
      : parseRealisation(await reader.text(MAX_REALISATION), session.store.options.storeDir);
    return () => session.realisations.register(id, realisation).then(() => NOTHING);
  },

  [WorkerOp.EnsurePath]: async (conversation) => {
    const target = parseDerivedPath(await readPath(conversation.reader));
    return () => buildPaths(conversation, [target]);
  },
  [WorkerOp.BuildPaths]: buildOperation(buildPaths),
  [WorkerOp.BuildPathsWithResults]: buildOperation(buildPathsWithResults),
  [WorkerOp.BuildDerivation]: async (conversation) => {
    const { reader, options } = conversation;
    const [drvPath, derivation] = [await readPath(reader), await readDerivation(reader)];
    const mode = await reader.u64();
    return async () => {
      if (mode !== NORMAL_MODE) throw new Error(NO_REPAIR);
      return buildDerivation(conversation, { drvPath, derivation, ...options });
    };
  },
};

function buildOperation(build: typeof buildPathsWithResults): Operation {
  return async (conversation) => {
    const targets = await readDerivedPaths(conversation.reader);
    const mode = await conversation.reader.u64();
    return async () => {
      if (mode !== NORMAL_MODE && mode !== CHECK_MODE) throw new Error(NO_REPAIR);
      return build(conversation, targets, mode === CHECK_MODE);
    };
  };
}

async function readIdByPath(reader: WireReader): Promise<string> {
  return `${await readPath(reader)}!${await reader.text(MAX_NAME)}`;
}

/** Consumes two flags and a framed stream. */
async function importFramed(
  { reader, session }: WorkerConversation,
  pathsIn: (framed: WireReader) => AsyncIterable<PathData>,
): Promise<Buffer> {
  if (await reader.bool()) throw new Error(NO_REPAIR);
  await reader.bool(); // do not check signatures: the client's trust decides that
  const framed = new WireReader(Readable.from(reader.frames(), { objectMode: false }));
  await session.uploads.import(pathsIn(framed));
  if (!(await framed.atEnd())) throw new WireError("there is more data than was announced");
  return NOTHING;
}

/** Consumes all of a client's settings. It has a say in few of them. */
async function readOptions(reader: WireReader): Promise<ClientOptions> {
  await reader.exactly(5 * 8);
  const maxSilentSeconds = await reader.u64();
  await reader.exactly(6 * 8);
  const overrides = new Map(
    await reader.list(
      async (): Promise<[string, string]> => [await reader.text(), await reader.text()],
      10_000,
    ),
  );
  const limits = { ...limitsOf(Object.fromEntries(overrides)), maxSilentSeconds };
  return { limits, rejoin: parseRejoin(overrides.get(REJOIN_OPTION)) };
}
