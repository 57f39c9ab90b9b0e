import {
  type BuildOptions,
  encodeBuiltOutputs,
  encodeVerdict,
  encodeVersion,
  type LogEvent,
  LogGuard,
  message,
  type PathInfo,
  parseDerivedPath,
  readDerivation,
  readDerivedPaths,
  readGreeting,
  readNar,
  readPath,
  readPathInfo,
  readPaths,
  SERVE,
  ServeCommand,
  str,
  strings,
  u64,
  type WireReader,
} from "../nix/index.ts";
import type { BuildSubscriber } from "../scheduler/index.ts";
import { type LogPosition, printable } from "../scheduler/index.ts";
import { exitCodeOf, failureAmong, floatingOutputs } from "./build-replies.ts";
import type { ClientLink } from "./client-link.ts";
import type { GatewaySession } from "./gateway-session.ts";

const NOTHING = Buffer.alloc(0);

/**
 * Speaks as `nix-store --serve --write`. That protocol has no error replies, so an error ends the
 * conversation.
 */
export async function speakServe(session: GatewaySession): Promise<void> {
  const { reader, link } = session;
  const minor = Number(link.noted.minor ?? (await greet(link)));
  while (!(await reader.atEnd()))
    await link.finish(await perform(session, await reader.u64(), minor));
}

async function greet(link: ClientLink): Promise<number> {
  // Older clients wait for the server's version before they send their own.
  await link.send(message(u64(SERVE.serverMagic), encodeVersion(SERVE.major, SERVE.minor)));
  const theirs = await readGreeting(link.reader, { ...SERVE, magic: SERVE.clientMagic });
  const minor = Math.min(SERVE.minor, theirs);
  await link.finish(NOTHING, { minor });
  return minor;
}

async function perform(session: GatewaySession, command: number, minor: number): Promise<Buffer> {
  const { reader } = session;
  switch (command) {
    case ServeCommand.QueryValidPaths: {
      await reader.bool(); // lock
      const substitute = await reader.bool();
      return strings(await session.valid(await readPaths(reader), substitute));
    }
    case ServeCommand.QueryPathInfos:
      return Buffer.concat([
        ...(await session.servedInfos(await readPaths(reader))).map(encodeInfo),
        str(""),
      ]);
    case ServeCommand.QueryClosure: {
      const includeOutputs = await reader.bool();
      return strings(await session.closure(await readPaths(reader), includeOutputs));
    }
    case ServeCommand.BuildPaths:
      return buildPaths(session, minor);
    case ServeCommand.DumpStorePath:
      for await (const chunk of await session.narOf(await readPath(reader)))
        await session.link.send(chunk);
      return NOTHING;
    case ServeCommand.AddToStoreNar: {
      const info = await readPathInfo(reader, await readPath(reader));
      await session.uploads.import([{ info, nar: readNar(reader, info.narSize) }]);
      return u64(1);
    }
    case ServeCommand.BuildDerivation:
      return build(session, minor);
    default:
      throw new Error(
        "over ssh:// the gateway only builds and copies paths. " +
          "For anything else, write ssh-ng:// instead",
      );
  }
}

async function build(session: GatewaySession, minor: number): Promise<Buffer> {
  const { reader } = session;
  const [drvPath, derivation] = [await readPath(reader), await readDerivation(reader)];
  const request = { drvPath, derivation, limits: await readLimits(reader, minor) };
  const result = await withLog(session, (log) => session.build(request, log, "plain"));
  const outputs =
    minor >= 6 ? encodeBuiltOutputs(floatingOutputs(session, request, result)) : NOTHING;
  return message(encodeVerdict(result), outputs);
}

async function buildPaths(session: GatewaySession, minor: number): Promise<Buffer> {
  // In this protocol a .drv alone stands for all its outputs.
  const targets = (await readDerivedPaths(session.reader)).map((target) =>
    target.text.endsWith(".drv") && !target.outputs ? parseDerivedPath(`${target.path}!*`) : target,
  );
  const limits = await readLimits(session.reader, minor);
  const failure = await withLog(session, (log) =>
    session.buildGraph(
      targets,
      { report: log.report, progress() {}, subscriber: () => log },
      limits,
    ),
  ).then(failureAmong, ({ message }: Error) => ({ status: "MiscFailure", message }));
  if (!failure) return u64(0);
  return message(u64(exitCodeOf(failure)), str(`drover: ${printable(failure.message)}`));
}

async function readLimits(reader: WireReader, minor: number): Promise<BuildOptions> {
  const maxSilentSeconds = await reader.u64();
  const timeoutSeconds = await reader.u64();
  const maxLogBytes = await reader.u64();
  await reader.exactly(2 * 8); // repeats, enforce determinism
  const keepFailed = minor >= 7 && (await reader.bool());
  return { maxSilentSeconds, timeoutSeconds, maxLogBytes, keepFailed };
}

/** Standard error is the client's build log, and the only way to tell it anything. */
async function withLog<T>(
  { relay, link }: GatewaySession,
  work: (log: BuildSubscriber) => Promise<T>,
): Promise<T> {
  const guard = new LogGuard();
  const log = (bytes: Buffer, position: LogPosition): void => {
    const known = link.known(bytes, position);
    guard.pass(bytes.subarray(0, known));
    relay.writeLog(2, guard.pass(bytes.subarray(known)), {
      request: { [position.build]: position.end },
    });
  };
  const report = (event: LogEvent): void =>
    void (event.action === "msg" && relay.writeLog(2, guard.pass(Buffer.from(`${event.msg}\n`))));
  return work({ log, report }).finally(() => relay.write(2, guard.end()));
}

function encodeInfo({
  path,
  deriver,
  references,
  narSize,
  narHash,
  ca,
  signatures,
}: PathInfo): Buffer {
  const hash = narHash.startsWith("sha256:") ? narHash : `sha256:${narHash}`;
  return message(
    str(path),
    str(deriver ?? ""),
    strings(references),
    u64(narSize),
    u64(narSize),
    str(hash),
    str(ca),
    strings(signatures),
  );
}
