import { once } from "node:events";
import type { Socket } from "node:net";
import { systemClock } from "../time/index.ts";
import { NOTES_VARIABLE } from "./checkpoint.ts";
import { Frame, writeData, writeFrame } from "./frames.ts";
import { HookTranscript } from "./hook-transcript.ts";
import { socketPath } from "./paths.ts";
import { applyFrame, writeAll } from "./pipes.ts";
import { dialOrStart } from "./self-start.ts";

/** A build that crashes every scheduler must not go on for ever. */
const MAX_RESUMES = 30;
/** A service manager gets this long to restart the scheduler, before a hook starts one. */
const SUCCESSOR_MS = 1500;
const PARENT_CHECK_MS = 1000;

/** Does what relay.c does, and also starts the scheduler and explains what went wrong. */
export async function relayHook(): Promise<void> {
  const transcript = new HookTranscript();
  const env = { ...process.env, [NOTES_VARIABLE]: "" };
  const onFrame = (kind: number, payload: Buffer): void => {
    if (kind === Frame.Checkpoint) {
      env[NOTES_VARIABLE] = payload.toString();
      return;
    }
    if (kind === 2) transcript.noteReply(payload);
    applyFrame(kind, payload);
  };
  const call = { env, onFrame };
  let socket: Socket;
  try {
    socket = await dialOrStart(systemClock, socketPath(), { ...call, service: "hook" });
  } catch (error) {
    return decline(error as Error);
  }
  exitWithParent();
  process.stdin.on("data", (bytes: Buffer) => {
    transcript.chunks.push(bytes);
    if (socket.writable) writeData(socket, Frame.Input, bytes);
  });
  process.stdin.on("end", () => {
    transcript.ended = true;
    if (socket.writable) writeFrame(socket, Frame.Input);
  });

  try {
    for (let resumes = 0; ; resumes++) {
      if (!socket.closed) await once(socket, "close").catch(() => {});
      if (resumes === MAX_RESUMES) throw new Error(`that has happened ${MAX_RESUMES + 1} times`);
      // The scheduler may have died in the middle of a line.
      writeAll(2, Buffer.from("\n"));
      socket = await dialOrStart(
        systemClock,
        socketPath(),
        { ...call, service: "resume", name: transcript.resumePoint },
        SUCCESSOR_MS,
      );
      writeData(socket, Frame.Input, Buffer.concat(transcript.chunks));
      if (transcript.ended) writeFrame(socket, Frame.Input);
    }
  } catch (error) {
    tellNix(0, `the scheduler went away, and none took over: ${(error as Error).message}`);
    process.exit(1);
  }
}

/** Starts a scheduler for relay.c, unless one is listening. */
export async function startSuccessor(): Promise<void> {
  try {
    (
      await dialOrStart(systemClock, socketPath(), {
        service: "control",
        name: "status",
        onFrame() {},
      })
    ).destroy();
  } catch (error) {
    tellNix(0, `cannot start a scheduler: ${(error as Error).message}`);
    process.exit(1);
  }
}

function decline({ message }: Error): void {
  tellNix(1, `not building remotely, because there is no scheduler: ${message}`);
  writeAll(2, Buffer.from("# decline-permanently\n"));
  // Nix takes an exit before it has read the reply for a crash.
  process.stdin.resume();
}

/** Only Linux kills a hook whose Nix has died. */
function exitWithParent(): void {
  const parent = process.ppid;
  setInterval(() => process.ppid === parent || process.exit(1), PARENT_CHECK_MS).unref();
}

function tellNix(level: number, text: string): void {
  writeAll(
    2,
    Buffer.from(`\n@nix ${JSON.stringify({ action: "msg", level, msg: `drover: ${text}` })}\n`),
  );
}
