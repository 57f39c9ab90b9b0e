import { once } from "node:events";
import type { Socket } from "node:net";
import { systemClock } from "../time/index.ts";
import { awaitGateway, isGatewayExpected } from "./await-gateway.ts";
import { GatewayTranscript, NOTES_VARIABLE } from "./checkpoint.ts";
import { type DialRequest, dial } from "./dial.ts";
import { Frame, writeData, writeFrame } from "./frames.ts";
import { UNTRUSTED_GATEWAY } from "./hello.ts";
import { gatewaySocketPath, SYSTEM_SOCKET, socketPath } from "./paths.ts";
import { applyFrame } from "./pipes.ts";

/** A request that crashes every scheduler must not go on for ever. */
const MAX_RESUMES = 30;

/** What the forced command says about the client. */
export interface GatewayCaller {
  readonly client: string;
  readonly untrusted?: boolean;
}

/**
 * Joins a client's connection to the gateway's socket. The client's command line only chooses the
 * protocol, and is never run. `flags` are what Nix appends when it runs this as its
 * `remote-program`.
 */
export async function relayGateway(
  { client, untrusted = false }: GatewayCaller,
  flags: readonly string[],
): Promise<void> {
  const { SSH_ORIGINAL_COMMAND = "" } = process.env;
  const words = flags.length > 0 ? flags : SSH_ORIGINAL_COMMAND.split(/\s+/);
  const protocol = words.includes("--stdio")
    ? "worker"
    : words.includes("--serve")
      ? "serve"
      : undefined;
  if (!protocol)
    fail(
      "this account only takes Nix builds. Name it in Nix's builders setting, with " +
        "ssh-ng:// or ssh://",
    );

  await converse(untrusted ? UNTRUSTED_GATEWAY : "gateway", `${protocol} ${client}`);
}

/** Carries the conversation to one scheduler after another, until one of them ends it. */
async function converse(service: string, name: string): Promise<never> {
  const own = gatewaySocketPath(socketPath());
  const isOwn = process.env.DROVER_SOCKET || isGatewayExpected(systemClock, own);
  const path = isOwn ? own : gatewaySocketPath(SYSTEM_SOCKET);
  const transcript = new GatewayTranscript();
  const call = (): Promise<Socket | undefined> =>
    awaitGateway(systemClock, path, {
      dial() {
        const env = { [NOTES_VARIABLE]: JSON.stringify(transcript.notes) };
        return dial(path, { service, name, env, onFrame: frameReader(transcript) });
      },
      onLongWait: () => console.error("drover gateway: waiting for the scheduler to restart"),
    }).catch((error: NodeJS.ErrnoException) =>
      fail(
        error.code === "EACCES"
          ? `this user may not open ${path}. Put it in the group that gateway.group names`
          : error.message,
      ),
    );
  let socket = await call();
  if (!socket) fail(`no scheduler is listening at ${path}. The gateway needs "drover serve"`);
  const { stdin } = process;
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
  return (kind, payload) => {
    if (kind === Frame.Checkpoint) transcript.apply(JSON.parse(payload.toString()));
    else pending.push([kind, payload]);
    transcript.hasOutput = true;
    if (kind === Frame.Checkpoint || kind === Frame.Exit || !transcript.hasCheckpoints)
      for (const frame of pending.splice(0)) applyFrame(...frame);
  };
}

function fail(reason: string): never {
  console.error(`drover gateway: ${reason}`);
  process.exit(1);
}
