import { existsSync } from "node:fs";
import type { Socket } from "node:net";
import { text } from "node:stream/consumers";
import type { DialRequest, GatewayCaller } from "../relay/index.ts";
import {
  CLIENT_REQUEST,
  dial,
  dialGateway,
  dialOrStart,
  Frame,
  noGatewayError,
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

let gatewayCaller: GatewayCaller | undefined;

/** From now on this process asks through the gateway's socket, and so sees that client's builds. */
export function askAsClient(caller: GatewayCaller): void {
  gatewayCaller = caller;
}

/** Whether this process runs a command for a client of the gateway, who has no files here. */
export function isAskingAsClient(): boolean {
  return gatewayCaller !== undefined;
}

/** Answers one request of a `drover` command: a name in the greeting, JSON in, JSON out. */
export async function answerRequest(
  relay: RelayConnection,
  requests: Partial<Requests>,
  name = relay.hello.name,
): Promise<void> {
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
  { start = false, tries = 3 } = {},
): Promise<Answer<Name> | undefined> {
  const parts: Buffer[] = [];
  const onFrame = (kind: number, bytes: Buffer): unknown => kind === 1 && parts.push(bytes);
  const socket = await (gatewayCaller
    ? dialAsClient(gatewayCaller, name, onFrame)
    : dialAsOwner({ service: "control", name, onFrame }, start));
  if (!socket) return undefined;
  writeData(socket, Frame.Input, Buffer.from(JSON.stringify(argument)));
  writeFrame(socket, Frame.Input);
  await new Promise((resolve) => socket.once("close", resolve));
  // A restart does not wait for a client's request.
  if (parts.length === 0 && gatewayCaller && tries > 1)
    return ask(name, argument, { tries: tries - 1 });
  const reply: ControlReply =
    parts.length > 0
      ? JSON.parse(Buffer.concat(parts).toString())
      : { error: "the scheduler went away" };
  if ("error" in reply) throw new Error(reply.error);
  return reply.result as Answer<Name>;
}

function dialAsOwner(request: DialRequest, start: boolean): Promise<Socket | undefined> {
  const path = socketPath();
  return (start ? dialOrStart(systemClock, path, request) : dial(path, request)).catch(
    (error: NodeJS.ErrnoException) => {
      if (error.code !== "EACCES") throw error;
      throw new Error(`only its owner may use the scheduler at ${path}`);
    },
  );
}

async function dialAsClient(
  { client, untrusted }: GatewayCaller,
  request: string,
  onFrame: DialRequest["onFrame"],
): Promise<Socket> {
  const name = `${request} ${untrusted ? "untrusted" : "trusted"} ${client}`;
  const socket = await dialGateway(() => ({ service: CLIENT_REQUEST, name, onFrame }));
  if (!socket) throw noGatewayError();
  return socket;
}

/** For when no scheduler has answered, which mostly means that `sudo` was forgotten. */
export function rootsSchedulerHint(): string | undefined {
  if (gatewayCaller) return undefined;
  if (process.env.DROVER_SOCKET || socketPath() === SYSTEM_SOCKET || !existsSync(SYSTEM_SOCKET))
    return undefined;
  const remedy = "Use sudo to reach it";
  return `you have no scheduler running, but root has one at ${SYSTEM_SOCKET}. ${remedy}`;
}
