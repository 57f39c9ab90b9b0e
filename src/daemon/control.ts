import { once } from "node:events";
import { existsSync } from "node:fs";
import { text } from "node:stream/consumers";
import {
  dial,
  dialOrStart,
  Frame,
  type RelayConnection,
  SYSTEM_SOCKET,
  socketPath,
  writeData,
  writeFrame,
} from "../relay/index.ts";
import { systemClock } from "../time/index.ts";
import type { Requests } from "./requests.ts";

export type Argument<Name extends keyof Requests> = Parameters<Requests[Name]>[0];
export type Answer<Name extends keyof Requests> = Awaited<ReturnType<Requests[Name]>>;
type ControlReply = { result: unknown } | { error: string };

/** Answers one request of a `drover` command: a name in the greeting, JSON in, JSON out. */
export async function answerRequest(relay: RelayConnection, requests: Requests): Promise<void> {
  const { name } = relay.hello;
  let reply: ControlReply;
  try {
    if (!Object.hasOwn(requests, name))
      throw new Error("the running scheduler is too old for this command. Restart it");
    const answer = requests[name as keyof Requests] as (
      input: unknown,
      gone: AbortSignal,
    ) => unknown;
    reply = { result: await answer(JSON.parse(await text(relay.input)), relay.gone) };
  } catch (error) {
    reply = { error: (error as Error).message };
  }
  relay.write(1, Buffer.from(JSON.stringify(reply)));
  relay.exit(0);
}

/** Asks the running scheduler. Returns nothing if there is none, unless told to `start` one. */
export async function ask<Name extends keyof Requests>(
  name: Name,
  argument: Argument<Name>,
  { start = false } = {},
): Promise<Answer<Name> | undefined> {
  const parts: Buffer[] = [];
  const connect: typeof dial = start ? (...args) => dialOrStart(systemClock, ...args) : dial;
  const socket = await connect(socketPath(), {
    service: "control",
    name,
    onFrame: (kind, bytes) => kind === 1 && parts.push(bytes),
  }).catch((error: NodeJS.ErrnoException) => {
    throw error.code === "EACCES"
      ? new Error(`only its owner may use the scheduler at ${socketPath()}`)
      : error;
  });
  if (!socket) return undefined;
  writeData(socket, Frame.Input, Buffer.from(JSON.stringify(argument)));
  writeFrame(socket, Frame.Input);
  await once(socket, "close");
  const reply: ControlReply =
    parts.length > 0
      ? JSON.parse(Buffer.concat(parts).toString())
      : { error: "the scheduler went away" };
  if ("error" in reply) throw new Error(reply.error);
  return reply.result as Answer<Name>;
}

/** For when no scheduler has answered, which mostly means that `sudo` was forgotten. */
export function rootsSchedulerHint(): string | undefined {
  if (process.env.DROVER_SOCKET || socketPath() === SYSTEM_SOCKET || !existsSync(SYSTEM_SOCKET))
    return undefined;
  const remedy = "Use sudo to reach it";
  return `you have no scheduler running, but root has one at ${SYSTEM_SOCKET}. ${remedy}`;
}
