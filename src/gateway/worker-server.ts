import {
  encodeError,
  encodeVersion,
  readGreeting,
  Stderr,
  str,
  u64,
  WORKER,
} from "../nix/index.ts";
import { VERSION } from "../relay/index.ts";
import { printable } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";
import { NO_LIMITS } from "./shared-builds.ts";
import { OPERATIONS, type OperationResult, type WorkerConversation } from "./worker-operations.ts";
import { refusalOf } from "./worker-refusals.ts";

/** The one version that every Nix and Lix takes, and the first that tells a client its trust. */
const MINOR = 35;
const [TRUSTED, NOT_TRUSTED] = [1, 2];
const LAST = u64(Stderr.Last);

/** Speaks as `nix-daemon --stdio`. */
export async function speakWorker(session: GatewaySession): Promise<void> {
  const { reader } = session;
  const conversation: WorkerConversation = { session, reader, limits: NO_LIMITS };
  const sendError = (error: Error): Promise<void> | void =>
    session.send(encodeError(`drover: ${printable(error.message)}`));
  await greet(session);
  try {
    while (!(await reader.atEnd())) {
      const op = await reader.u64();
      const answer = await OPERATIONS[op]?.(conversation);
      if (!answer) throw new Error(refusalOf(op));
      await answer().then((reply) => sendReply(session, reply), sendError);
    }
  } catch (error) {
    await sendError(error as Error);
    // Part of the request is unread. Nix may still be sending, and reads the error only afterwards.
    await session.discardInput();
  }
}

async function greet(session: GatewaySession): Promise<void> {
  const { reader } = session;
  await session.send(u64(WORKER.serverMagic), encodeVersion(WORKER.major, MINOR));
  const minor = await readGreeting(reader, { ...WORKER, magic: WORKER.clientMagic });
  if (await reader.bool()) await reader.u64(); // CPU affinity
  await reader.u64(); // reserved space
  await session.send(
    ...(minor >= 33 ? [str(`drover-${VERSION}`)] : []),
    ...(minor >= 35 ? [u64(session.trusted ? TRUSTED : NOT_TRUSTED)] : []),
    LAST,
  );
}

async function sendReply(session: GatewaySession, reply: OperationResult): Promise<void> {
  if (Buffer.isBuffer(reply)) return session.send(LAST, reply);
  await session.send(LAST);
  for await (const chunk of reply) await session.send(chunk);
}
