import {
  encodeBuiltOutputs,
  encodeVerdict,
  encodeVersion,
  LogGuard,
  message,
  type PathInfo,
  readDerivation,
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
} from "../nix/index.ts";
import type { BuildSubscriber } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";

const NOTHING = Buffer.alloc(0);

/**
 * Speaks as `nix-store --serve --write`. That protocol has no error replies, so an error ends the
 * conversation.
 */
export async function speakServe(session: GatewaySession): Promise<void> {
  const { reader } = session;
  // Older clients wait for the server's version before they send their own.
  await session.send(u64(SERVE.serverMagic), encodeVersion(SERVE.major, SERVE.minor));
  const minor = Math.min(
    SERVE.minor,
    await readGreeting(reader, { ...SERVE, magic: SERVE.clientMagic }),
  );
  while (!(await reader.atEnd()))
    await session.send(await perform(session, await reader.u64(), minor));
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
        ...(await session.infos(await readPaths(reader))).map(encodeInfo),
        str(""),
      ]);
    case ServeCommand.QueryClosure:
      await reader.bool(); // include outputs
      return strings(await session.closure(await readPaths(reader)));
    case ServeCommand.DumpStorePath:
      for await (const chunk of await session.narOf(await readPath(reader)))
        await session.send(chunk);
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
        "over ssh:// the gateway is only a remote builder and a place to copy paths. " +
          "For anything else, write ssh-ng:// instead",
      );
  }
}

async function build(session: GatewaySession, minor: number): Promise<Buffer> {
  const { reader, relay } = session;
  const [drvPath, derivation] = [await readPath(reader), await readDerivation(reader)];
  const [maxSilentSeconds, timeoutSeconds, maxLogBytes] = [
    await reader.u64(),
    await reader.u64(),
    await reader.u64(),
  ];
  await reader.exactly(2 * 8); // repeats, enforce determinism
  const options = {
    maxSilentSeconds,
    timeoutSeconds,
    maxLogBytes,
    keepFailed: minor >= 7 && (await reader.bool()),
  };

  // Standard error is the client's build log, and the only way to tell it anything.
  const guard = new LogGuard();
  const log = (bytes: Buffer): void => void relay.writeLog(2, guard.pass(bytes));
  const subscriber: BuildSubscriber = {
    log,
    report: (event) => void (event.action === "msg" && log(Buffer.from(`${event.msg}\n`))),
  };
  const result = await session.build({ drvPath, derivation, limits: options }, subscriber, "plain");
  relay.write(2, guard.end());
  return message(
    encodeVerdict(result),
    minor >= 6 ? encodeBuiltOutputs(derivation, result) : NOTHING,
  );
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
