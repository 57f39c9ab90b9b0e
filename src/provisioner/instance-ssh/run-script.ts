import { quote } from "shlex";
import type { Settings } from "../../scheduler/index.ts";
import { type Destination, directTransport } from "../../ssh/index.ts";
import { waitAtMost } from "../../time/index.ts";

/** The scripts print a few lines. The rest of a longer output is dropped. */
const MAX_OUTPUT_CHARS = 16 * 1024;
const STARTED = "drover-script-started";

export interface ScriptResult {
  /**
   * False if sshd ran a forced command instead, as it does for an account that may only serve Nix.
   */
  readonly started: boolean;
  readonly exitCode: number;
  readonly stdout: string;
  readonly stderr: string;
}

/**
 * Runs one line of `sh` on an instance, whatever the user's login shell is. Rejects if the instance
 * does not answer.
 */
export async function runScript(
  destination: Destination,
  script: string,
  settings: Settings,
): Promise<ScriptResult> {
  const transport = directTransport(destination, settings);
  try {
    return await transport.run(`sh -c ${quote(`echo ${STARTED}; ${script}`)}`, async (channel) => {
      const output = { stdout: "", stderr: "" };
      channel.stdin.on("error", () => {}).end();
      for (const name of ["stdout", "stderr"] as const)
        channel[name].on("data", (chunk: Buffer) => {
          output[name] = (output[name] + chunk).slice(-MAX_OUTPUT_CHARS);
        });
      const ending = await waitAtMost(settings.clock, settings.stallMs, channel.ended);
      if (ending === undefined) throw new Error("its shell hangs");
      const code = /^exit code (\d+)$/.exec(ending)?.[1];
      if (code === undefined) throw new Error(`its shell did not finish: ${ending}`);
      return {
        ...output,
        started: output.stdout.split("\n").includes(STARTED),
        exitCode: Number(code),
      };
    });
  } finally {
    transport.close();
  }
}
