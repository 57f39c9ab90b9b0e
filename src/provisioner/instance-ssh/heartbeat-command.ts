import { dirname } from "node:path/posix";
import { HEARTBEAT_FILE } from "../ec2/user-data.ts";
import type { ScriptResult } from "./run-script.ts";

const NO_TIMER_EXIT_CODE = 3;

/**
 * The timer creates the file for the SSH user. So a user who finds none, and may not create it, has
 * no timer to postpone.
 */
export const HEARTBEAT_SCRIPT =
  `touch ${HEARTBEAT_FILE} && exit; ` +
  `[ -e ${HEARTBEAT_FILE} ] || [ -w ${dirname(HEARTBEAT_FILE)} ] || ` +
  `exit ${NO_TIMER_EXIT_CODE}; exit 1`;

/**
 * After `failed` the timer will power the machine off. `ineffective` comes from the pool's set-up,
 * so a replacement would be no better.
 */
export type HeartbeatOutcome =
  | { readonly kind: "postponed" }
  | { readonly kind: "failed" | "ineffective"; readonly reason: string };

/** Interprets a run of `HEARTBEAT_SCRIPT`. */
export function readHeartbeat({ started, exitCode, stderr }: ScriptResult): HeartbeatOutcome {
  if (!started) {
    const reason =
      "sshUser cannot run commands there, so the dead-man timer will power the machine off " +
      "even under a build. Give the user a shell, or set deadManTimeout = 0";
    return { kind: "ineffective", reason };
  }
  if (exitCode === 0) return { kind: "postponed" };
  if (exitCode === NO_TIMER_EXIT_CODE) {
    const reason =
      "no dead-man timer runs there, so only a scheduler can end the instance. " +
      "Use an image that runs user data and has systemd, or set deadManTimeout = 0";
    return { kind: "ineffective", reason };
  }
  const cause = stderr.trim().slice(-200) || `exit code ${exitCode}`;
  return { kind: "failed", reason: `its heartbeat cannot touch ${HEARTBEAT_FILE}: ${cause}` };
}
