import { setTimeout as sleep } from "node:timers/promises";
import type { Channel, CommandRunner } from "../../ssh/index.ts";

const FIRST_LINE = "drover-shell\n";
const TIMEOUT_MS = 10_000;
/** Enough for the process table of a large host. */
const MAX_OUTPUT_BYTES = 8 * 1024 * 1024;

/**
 * Runs scripts on one builder, for what Nix's protocols do not tell. A builder may allow nothing but a forced command.
 * That is tried once and then remembered, so that its log does not fill up.
 */
export class RemoteShell {
  #forbidden = false;

  /** Returns what the script prints, or nothing if it could not be run. */
  async run(runner: CommandRunner, script: string): Promise<string | undefined> {
    if (this.#forbidden) return undefined;
    // The script goes to the standard input, since the login shell may have other rules for quoting.
    const output = await runner
      .run("sh", (channel) => converse(channel, `echo ${FIRST_LINE}${script}\n`))
      .catch(() => undefined);
    if (output?.startsWith(FIRST_LINE)) return output.slice(FIRST_LINE.length);
    this.#forbidden = output !== undefined;
    return undefined;
  }
}

/** Returns nothing if the command got no fair chance to answer. */
async function converse(
  { stdin, stdout, stderr, ended, close }: Channel,
  input: string,
): Promise<string | undefined> {
  let output = "";
  stdout.on("data", (chunk: Buffer) => {
    output += chunk.toString("latin1");
    if (output.length > MAX_OUTPUT_BYTES) close();
  });
  stderr.resume();
  stdin.on("error", () => {}).end(input);
  const ending = await Promise.race([ended, sleep(TIMEOUT_MS, "", { ref: false })]);
  close();
  // 255 is how ssh reports a failure of its own.
  return /^exit code (?!255)/.test(ending) ? output : undefined;
}
