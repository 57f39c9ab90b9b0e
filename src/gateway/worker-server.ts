import {
  encodeError,
  encodeVersion,
  message,
  REALISATIONS_BY_PATH,
  readGreeting,
  Stderr,
  str,
  strings,
  u64,
  WORKER,
} from "../nix/index.ts";
import { VERSION } from "../relay/index.ts";
import { printable } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";
import type { Dialect, WorkerConversation } from "./worker-conversation.ts";
import { OPERATIONS, type OperationResult } from "./worker-operations.ts";
import { refusalOf } from "./worker-refusals.ts";

const [TRUSTED, NOT_TRUSTED] = [1, 2];
const LAST = u64(Stderr.Last);

/** Speaks as `nix-daemon --stdio`. */
export async function speakWorker(session: GatewaySession): Promise<void> {
  const { reader, link } = session;
  const sendError = (error: Error): Promise<void> | undefined =>
    link.finish(encodeError(`drover: ${printable(error.message)}`));
  const { dialect, options } = link.noted;
  const conversation: WorkerConversation = {
    session,
    reader,
    dialect: dialect ? JSON.parse(String(dialect)) : await greet(session),
    options: options ? JSON.parse(String(options)) : {},
  };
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

/**
 * Offers the newest version and speaks the client's if that is older, as Lix's 1.35 is for good.
 */
async function greet(session: GatewaySession): Promise<Dialect> {
  const { reader, link } = session;
  await link.send(message(u64(WORKER.serverMagic), encodeVersion(WORKER.major, WORKER.minor)));
  const theirs = await readGreeting(reader, { ...WORKER, magic: WORKER.clientMagic });
  const minor = Math.min(theirs, WORKER.minor);
  const features = minor >= 38 ? await reader.texts() : [];
  if (minor >= 38) await link.send(strings([REALISATIONS_BY_PATH]));
  if (await reader.bool()) await reader.u64(); // CPU affinity
  await reader.u64(); // reserved space
  const dialect = { minor, realisationsByPath: features.includes(REALISATIONS_BY_PATH) };
  const rest = message(
    ...(minor >= 33 ? [str(`drover-${VERSION}`)] : []),
    ...(minor >= 35 ? [u64(session.trusted ? TRUSTED : NOT_TRUSTED)] : []),
    LAST,
  );
  await link.finish(rest, { dialect: JSON.stringify(dialect) });
  return dialect;
}

async function sendReply(session: GatewaySession, reply: OperationResult): Promise<void> {
  const { link } = session;
  if (Buffer.isBuffer(reply)) return link.finish(message(LAST, reply));
  await link.send(LAST);
  try {
    for await (const chunk of reply) await link.send(chunk);
    await link.finish();
  } catch (error) {
    // Nix would take an error in the reply for part of the NAR, but it shows standard error.
    session.relay.write(2, Buffer.from(`error: drover: ${printable((error as Error).message)}\n`));
    throw error;
  }
}
