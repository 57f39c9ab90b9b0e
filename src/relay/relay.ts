import { forwardInput, obey, writeAll } from "./pipes.ts";
import { socketPath } from "./places.ts";
import { dialOrStart } from "./self-start.ts";

/** The TypeScript twin of relay.c, which also starts the scheduler and explains what went wrong. */
export async function relayHook(): Promise<void> {
  try {
    const socket = await dialOrStart(socketPath(), { door: "hook", env: process.env, onFrame: obey });
    forwardInput(socket, () => tellNix(0, "the scheduler went away"));
  } catch (error) {
    tellNix(1, `not building remotely, because there is no scheduler: ${(error as Error).message}`);
    writeAll(2, Buffer.from("# decline-permanently\n"));
    // Nix takes an exit before it has read the reply for a crash.
    process.stdin.resume();
  }
}

function tellNix(level: number, text: string): void {
  writeAll(2, Buffer.from(`\n@nix ${JSON.stringify({ action: "msg", level, msg: `drover: ${text}` })}\n`));
}
