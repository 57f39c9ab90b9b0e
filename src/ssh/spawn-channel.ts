import { spawn } from "node:child_process";
import type { Channel, Environment } from "./transport.ts";

/** After its input closes, Nix needs a moment to kill a running build and clean up. */
const GRACE_MS = 2000;

/**
 * Runs a program on this host, in a session of its own so that it has no terminal to prompt on.
 * Unless `kill` is false, a program that outlasts the closing of its channel is killed.
 */
export function spawnChannel(
  program: string,
  args: readonly string[],
  env: Environment,
  { kill = true } = {},
): Channel {
  const child = spawn(program, args, { env, cwd: "/", detached: true });
  if (!child.stdin) {
    child.on("error", () => {});
    throw new Error(`cannot start ${program}: out of file descriptors`);
  }
  const { stdin, stdout, stderr } = child;
  const ended = new Promise<string>((resolve) => {
    child.on("error", (error: NodeJS.ErrnoException) => {
      resolve(error.code === "ENOENT" ? `${program} is not on the PATH` : error.message);
    });
    child.on("close", (code, signal) =>
      resolve(signal ? `killed by ${signal}` : `exit code ${code}`),
    );
  });
  const close = (): void => {
    for (const stream of [stdin, stdout, stderr]) stream.destroy();
    if (!kill) return;
    const timer = setTimeout(() => child.kill("SIGKILL"), GRACE_MS).unref();
    void ended.then(() => clearTimeout(timer));
  };
  // Node reports a program that is not there as the negated ENOENT, and a shell as 127.
  const exitCode = (): number | undefined =>
    child.exitCode === -2 ? 127 : (child.exitCode ?? undefined);
  return { stdin, stdout, stderr, ended, exitCode, close };
}
