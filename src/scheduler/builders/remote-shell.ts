import type { Channel, CommandRunner } from "../../ssh/index.ts";
import { type Clock, waitAtMost } from "../../time/index.ts";
import { Refusals } from "./refusals.ts";

const FIRST_LINE = "drover-shell\n";
const TIMEOUT_MS = 10_000;
/** Enough for the process table of a large host. */
const MAX_OUTPUT_BYTES = 8 * 1024 * 1024;

/**
 * Runs scripts on one builder, for what Nix's protocols do not tell. A builder may allow nothing
 * but a forced command.
 */
export class RemoteShell {
  readonly refusals: Refusals;

  constructor(readonly clock: Clock) {
    this.refusals = new Refusals(clock);
  }

  /** Returns what the script prints, or nothing if it could not be run. */
  async run(runner: CommandRunner, script: string): Promise<string | undefined> {
    if (!this.refusals.mayAsk) return undefined;
    // The script goes to the standard input, since the login shell may have other rules for
    // quoting. The PATH of NixOS's nix-daemon has no `sh`.
    const output = await runner
      .run("/bin/sh", (channel) =>
        runWithInput(this.clock, channel, `echo ${FIRST_LINE}${script}\n`),
      )
      .catch(() => undefined);
    if (output === undefined) return undefined;
    // The login shell's start-up files may print something first.
    const start = output.search(new RegExp(`^${FIRST_LINE}`, "m"));
    this.refusals.note(start < 0);
    return start < 0 ? undefined : output.slice(start + FIRST_LINE.length);
  }
}

/** Returns nothing if the command got no fair chance to answer. */
async function runWithInput(
  clock: Clock,
  { stdin, stdout, stderr, ended, exitCode, close }: Channel,
  input: string,
): Promise<string | undefined> {
  let output = "";
  stdout.on("data", (chunk: Buffer) => {
    output += chunk.toString("latin1");
    if (output.length > MAX_OUTPUT_BYTES) close();
  });
  stderr.resume();
  stdin.on("error", () => {}).end(input);
  await waitAtMost(clock, TIMEOUT_MS, ended);
  close();
  // 255 is how ssh reports a failure of its own.
  return (exitCode() ?? 255) === 255 ? undefined : output;
}
