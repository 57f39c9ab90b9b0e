import { once } from "node:events";
import type { Socket } from "node:net";
import { constants, setPriority } from "node:os";
import { PassThrough, type Readable } from "node:stream";
import { systemClock } from "../time/index.ts";
import { awaitGateway, isGatewayExpected } from "./await-gateway.ts";
import { GatewayTranscript, NOTES_VARIABLE } from "./checkpoint.ts";
import {
  COMMAND_VARIABLE,
  droverArguments,
  splitCommandLine,
  TRANSFER_COMMAND,
} from "./client-command.ts";
import { type DialRequest, dial } from "./dial.ts";
import { Frame, writeData, writeFrame } from "./frames.ts";
import { UNTRUSTED_GATEWAY } from "./hello.ts";
import { gatewaySocketPath, SYSTEM_SOCKET, socketPath } from "./paths.ts";
import { applyFrame, writeAll } from "./pipes.ts";

/** A request that crashes every scheduler must not go on for ever. */
const MAX_RESUMES = 30;
const CLIENT_CHECK_MS = 500;

/** What the forced command says about the client. */
export interface GatewayCaller {
  readonly client: string;
  readonly untrusted?: boolean;
}

/**
 * Joins a client's connection to the gateway's socket, or passes one of Drover's own commands to
 * `runDrover`. The client's command line is parsed, and never run. `flags` are what Nix appends
 * when it runs this as its `remote-program`.
 */
export async function relayGateway(
  { client, untrusted = false }: GatewayCaller,
  flags: readonly string[],
  runDrover: (args: string[], caller: GatewayCaller) => Promise<void>,
): Promise<void> {
  try {
    const { SSH_ORIGINAL_COMMAND = "" } = process.env;
    const words = flags.length > 0 ? flags : splitCommandLine(SSH_ORIGINAL_COMMAND);
    const args = droverArguments(words);
    const protocol = words.includes("--stdio") ? "worker" : words.includes("--serve") && "serve";
    // A transfer's input is that of the programs that it starts.
    const isTransfer = args?.[0] === TRANSFER_COMMAND;
    if (args ? !isTransfer : !protocol) exitWithClient();
    // However many commands clients send, the scheduler gets the processor first.
    if (args && !isTransfer) setPriority(constants.priority.PRIORITY_LOW);
    if (args) return await runDrover(args, { client, untrusted });
    // A command's own input means nothing, and may end at once. One byte stands for its request.
    const input = protocol ? process.stdin : new PassThrough();
    if (!protocol) input.push("\n");
    const service = untrusted ? UNTRUSTED_GATEWAY : "gateway";
    await converse({ service, name: `${protocol || "command"} ${client}` }, words, input);
  } catch (error) {
    fail((error as Error).message);
  }
}

/** Calls the gateway's socket, and waits for a scheduler that is restarting. */
export function dialGateway(request: () => DialRequest): Promise<Socket | undefined> {
  const path = gatewaySocket();
  return awaitGateway(systemClock, path, {
    dial: () => dial(path, request()),
    onLongWait: () => console.error("drover gateway: waiting for the scheduler to restart"),
  }).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "EACCES") throw error;
    throw new Error(`this user may not open ${path}. Put it in the group that gateway.group names`);
  });
}

export function noGatewayError(): Error {
  return new Error(
    `no scheduler is listening at ${gatewaySocket()}. The gateway needs "drover serve"`,
  );
}

function gatewaySocket(): string {
  const own = gatewaySocketPath(socketPath());
  const isOwn = process.env.DROVER_SOCKET || isGatewayExpected(systemClock, own);
  return isOwn ? own : gatewaySocketPath(SYSTEM_SOCKET);
}

/**
 * Without a terminal, sshd sends no signal when its client has gone. It exits, or on a shared
 * connection it closes our pipes. Only a write shows that, so one follows an input that ends late.
 */
function exitWithClient(): void {
  const { ppid, stdin } = process;
  const startedAt = systemClock.now();
  systemClock.every(CLIENT_CHECK_MS, () => process.ppid === ppid || process.exit(1));
  stdin.resume().on("end", () => {
    if (systemClock.now() - startedAt < CLIENT_CHECK_MS) return;
    systemClock.after(CLIENT_CHECK_MS, () => writeAll(1, Buffer.from("\n")));
  });
  stdin.unref?.();
}

/** Carries the conversation to one scheduler after another, until one of them ends it. */
async function converse(
  hello: Pick<DialRequest, "service" | "name">,
  words: readonly string[],
  stdin: Readable,
): Promise<never> {
  const transcript = new GatewayTranscript();
  const call = (): Promise<Socket | undefined> =>
    dialGateway(() => {
      const notes = JSON.stringify(transcript.notes);
      const env = { [NOTES_VARIABLE]: notes, [COMMAND_VARIABLE]: JSON.stringify(words) };
      return { ...hello, env, onFrame: frameReader(transcript) };
    });
  let socket = await call();
  if (!socket) throw noGatewayError();
  stdin.on("data", (bytes: Buffer) => {
    transcript.addInput(bytes);
    if (socket) writeData(socket, Frame.Input, bytes);
    if (socket ? socket.writableNeedDrain : !transcript.canResume) stdin.pause();
  });
  stdin.on("end", () => (socket ? writeFrame(socket, Frame.Input) : process.exit(0)));
  for (let resumes = 0; ; resumes = transcript.isOpen ? resumes + 1 : 0) {
    const current = socket.on("drain", () => stdin.resume());
    if (!current.closed) await new Promise((resolve) => current.once("close", resolve));
    socket = undefined;
    if (stdin.readableEnded) process.exit(1);
    if (!transcript.canResume) fail("the scheduler went away");
    if (resumes === MAX_RESUMES) fail(`the scheduler went away ${MAX_RESUMES + 1} times`);
    let next = await call();
    // A client that asks for nothing, such as an idle substituter, need not know.
    if (!next && !transcript.isOpen) next = await once(stdin, "data").then(call);
    if (!next || !transcript.canResume) fail("the scheduler went away, and none took over");
    socket = next;
    for (const bytes of transcript.restart()) writeData(socket, Frame.Input, bytes);
    stdin.resume();
  }
}

/** Passes the frames of one socket on, each when its checkpoint has come. */
function frameReader(transcript: GatewayTranscript): DialRequest["onFrame"] {
  const pending: [number, Buffer][] = [];
  let ready: { fd: number; parts: Buffer[] } | undefined;
  // Frames that arrive together go out in one write.
  const flush = (): void => {
    if (ready) writeAll(ready.fd, Buffer.concat(ready.parts));
    ready = undefined;
  };
  const pass = (kind: number, payload: Buffer): void => {
    if (ready?.fd !== kind) flush();
    if (kind === Frame.Exit) applyFrame(kind, payload);
    if (!ready) process.nextTick(flush);
    ready ??= { fd: kind, parts: [] };
    ready.parts.push(payload);
  };
  return (kind, payload) => {
    if (kind === Frame.Checkpoint) transcript.apply(JSON.parse(payload.toString()));
    else pending.push([kind, payload]);
    transcript.hasOutput = true;
    if (kind === Frame.Checkpoint || kind === Frame.Exit || !transcript.hasCheckpoints)
      for (const frame of pending.splice(0)) pass(...frame);
  };
}

function fail(reason: string): never {
  console.error(`drover gateway: ${reason}`);
  process.exit(1);
}
