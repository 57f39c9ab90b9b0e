import { SETUP_LOG_FILE, SETUP_STATUS_FILE } from "../ec2/setup-script.ts";
import { HEARTBEAT_FILE, REBUILD_FAILED_EXIT_CODE } from "../ec2/user-data.ts";

const UNWRITABLE = "heartbeat: unwritable";
const TAKES_BUILDS = "its user data failed, and it takes builds as it is.";
const MAX_LOG_CHARS = 500;

/** Queries the two services that run user data. An image with neither counts as ready. */
export const READINESS_SCRIPT = [
  "systemctl show -p Id -p LoadState -p ActiveState -p Job -p ExecMainStatus " +
    "amazon-init.service cloud-final.service",
  "echo",
  "cloud-init status",
  `[ ! -e ${HEARTBEAT_FILE} ] || [ -w ${HEARTBEAT_FILE} ] || echo ${UNWRITABLE}`,
  `sed 's/^/setup-status: /' ${SETUP_STATUS_FILE}`,
  `tail -n 5 ${SETUP_LOG_FILE} | sed 's/^/setup-log: /'`,
].join("; ");

/** The instance will never be set up as its pool says, so waiting for it is of no use. */
export class UserDataFailedError extends Error {}

/**
 * Interprets the output of `READINESS_SCRIPT`, and throws unless the instance may take builds. sshd
 * answers before user data has run. A script that failed only gives a warning, since its exit
 * status is often that of a harmless last line.
 */
export function requireReady(output: string, expectsSetup: boolean): { warning?: string } {
  const setup = readSetup(output);
  if (setup.status !== undefined && setup.status !== "0")
    throw new UserDataFailedError(
      `setting up its disks and Nix settings failed: ${setup.log || `exit code ${setup.status}`}`,
    );
  const ownWarning = requireUserDataEnded(output);
  if (output.includes(UNWRITABLE)) throw new Error(`sshUser cannot write ${HEARTBEAT_FILE}`);
  if (expectsSetup && setup.status === undefined)
    throw new Error(
      "its disks and Nix settings are not set up. " +
        "That needs an image that runs user data, and an sshUser with a shell",
    );
  const warning = [setup.log, ownWarning].filter(Boolean).join("; ");
  return warning ? { warning } : {};
}

function readSetup(output: string): { status: string | undefined; log: string } {
  const lines = [...output.matchAll(/^setup-log: (.*)$/gm)].map(([, line = ""]) => line.trim());
  return {
    status: /^setup-status: (\d+)$/m.exec(output)?.[1],
    log: lines
      .filter(Boolean)
      .join("; ")
      .replace(/\p{Cc}/gu, " ")
      .slice(-MAX_LOG_CHARS),
  };
}

/** Returns a warning if the operator's user data has failed. */
function requireUserDataEnded(output: string): string | undefined {
  const units = output.split(/\n\s*\n/).map(readProperties);
  const [amazonInit, cloudFinal] = ["amazon-init.service", "cloud-final.service"].map((id) =>
    units.find((unit) => unit.get("Id") === id && unit.get("LoadState") !== "not-found"),
  );
  // Prefer systemd's view, since cloud-init says "running" for ever if its last stage is masked.
  const status = cloudFinal ? undefined : /^status: (.*)$/m.exec(output)?.[1];
  if (isRunning(amazonInit)) throw stillRunning("amazon-init");
  if (isRunning(cloudFinal) || status?.endsWith("running")) throw stillRunning("cloud-init");
  if (amazonInit?.get("ExecMainStatus") === String(REBUILD_FAILED_EXIT_CODE))
    throw new UserDataFailedError(
      "the NixOS configuration in its user data did not build. " +
        "Try it with nixos-rebuild build on the same image",
    );
  if (amazonInit?.get("ActiveState") === "failed")
    return `${TAKES_BUILDS} See journalctl -u amazon-init there`;
  if (cloudFinal?.get("ActiveState") === "failed" || status?.startsWith("error"))
    return `${TAKES_BUILDS} See cloud-init status --long there`;
  return undefined;
}

function readProperties(block: string): Map<string, string> {
  return new Map(
    [...block.matchAll(/^(\w+)=(.*)$/gm)].map(([, name = "", value = ""]) => [name, value]),
  );
}

/** Both units start late in the boot. Until then they are inactive, and have a queued job. */
function isRunning(unit: Map<string, string> | undefined): boolean {
  return unit?.get("ActiveState") === "activating" || /^[1-9]/.test(unit?.get("Job") ?? "");
}

function stillRunning(service: string): Error {
  return new Error(
    `${service} is still running its user data. If that takes long, raise bootTimeout`,
  );
}
