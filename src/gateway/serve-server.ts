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
import type { Audience } from "../scheduler/index.ts";
import type { Visit } from "./visit.ts";

const NOTHING = Buffer.alloc(0);

/** Speaks as `nix-store --serve --write`. That protocol has no error replies, so an error ends the conversation. */
export async function speakServe(visit: Visit): Promise<void> {
  const { reader } = visit;
  // Older clients wait for the server's version before they send their own.
  await visit.send(u64(SERVE.serverMagic), encodeVersion(SERVE.major, SERVE.minor));
  const minor = Math.min(SERVE.minor, await readGreeting(reader, { ...SERVE, magic: SERVE.clientMagic }));
  while (!(await reader.atEnd())) await visit.send(await perform(visit, await reader.u64(), minor));
}

async function perform(visit: Visit, command: number, minor: number): Promise<Buffer> {
  const { reader } = visit;
  switch (command) {
    case ServeCommand.QueryValidPaths: {
      await reader.bool(); // lock
      const substitute = await reader.bool();
      return strings(await visit.valid(await readPaths(reader), substitute));
    }
    case ServeCommand.QueryPathInfos:
      return Buffer.concat([...(await visit.infos(await readPaths(reader))).map(encodeInfo), str("")]);
    case ServeCommand.QueryClosure:
      await reader.bool(); // include outputs
      return strings(await visit.closure(await readPaths(reader)));
    case ServeCommand.DumpStorePath:
      await visit.dump(await readPath(reader), NOTHING);
      return NOTHING;
    case ServeCommand.AddToStoreNar: {
      const info = await readPathInfo(reader, await readPath(reader));
      await visit.import([{ info, nar: readNar(reader, info.narSize) }]);
      return u64(1);
    }
    case ServeCommand.BuildDerivation:
      return build(visit, minor);
    default:
      throw new Error(`the gateway takes builds and nothing else: command ${command} is not supported`);
  }
}

async function build(visit: Visit, minor: number): Promise<Buffer> {
  const { reader, caller } = visit;
  const [drvPath, derivation] = [await readPath(reader), await readDerivation(reader)];
  const [maxSilentSeconds, timeoutSeconds, maxLogBytes] = [await reader.u64(), await reader.u64(), await reader.u64()];
  await reader.exactly(2 * 8); // repeats, enforce determinism
  const options = { maxSilentSeconds, timeoutSeconds, maxLogBytes, keepFailed: minor >= 7 && (await reader.bool()) };

  // Standard error is the client's build log, and the only way to tell it anything.
  const guard = new LogGuard();
  const log = (bytes: Buffer): Promise<void> | void => caller.write(2, guard.pass(bytes));
  const audience: Audience = {
    log,
    tell: (event) => void (event.action === "msg" && log(Buffer.from(`${event.msg}\n`))),
  };
  const result = await visit.build({ drvPath, derivation, options }, audience);
  await caller.write(2, guard.end());
  return message(encodeVerdict(result), minor >= 6 ? encodeBuiltOutputs(derivation, result) : NOTHING);
}

function encodeInfo({ path, deriver, references, narSize, narHash, ca, signatures }: PathInfo): Buffer {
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
