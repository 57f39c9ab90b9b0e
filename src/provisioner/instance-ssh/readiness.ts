import { HEARTBEAT_FILE, REBUILD_FAILED_EXIT_CODE } from "../ec2/user-data.ts";

const UNWRITABLE = "heartbeat: unwritable";

/** Queries the two services that run user data. An image with neither counts as ready. */
export const READINESS_SCRIPT = [
  "systemctl show -p Id -p LoadState -p ActiveState -p Job -p ExecMainStatus " +
    "amazon-init.service cloud-final.service",
  "echo",
  "cloud-init status",
  `[ ! -e ${HEARTBEAT_FILE} ] || [ -w ${HEARTBEAT_FILE} ] || echo ${UNWRITABLE}`,
].join("; ");

/** The instance runs the image's own configuration, and will never run the pool's. */
export class RebuildFailedError extends Error {
  constructor() {
    super(
      "the NixOS configuration in its user data did not build. " +
        "Try it with nixos-rebuild build on the same image",
    );
  }
}

/**
 * Interprets the output of `READINESS_SCRIPT`, and throws unless the instance may take builds. sshd
 * answers before user data has run. A script that failed only gives a warning, since its exit
 * status is often that of a harmless last line.
 */
export function requireReady(output: string): { warning?: string } {
  const units = output.split(/\n\s*\n/).map(readProperties);
  const [amazonInit, cloudFinal] = ["amazon-init.service", "cloud-final.service"].map((id) =>
    units.find((unit) => unit.get("Id") === id && unit.get("LoadState") !== "not-found"),
  );
  // Prefer systemd's view, since cloud-init says "running" for ever if its last stage is masked.
  const status = cloudFinal ? undefined : /^status: (.*)$/m.exec(output)?.[1];
  if (isRunning(amazonInit)) throw stillRunning("amazon-init");
  if (isRunning(cloudFinal) || status?.endsWith("running")) throw stillRunning("cloud-init");
  if (amazonInit?.get("ExecMainStatus") === String(REBUILD_FAILED_EXIT_CODE))
    throw new RebuildFailedError();
  if (output.includes(UNWRITABLE)) throw new Error(`sshUser cannot write ${HEARTBEAT_FILE}`);
  if (amazonInit?.get("ActiveState") === "failed")
    return {
      warning:
        "its user data failed, and it takes builds as it is. See journalctl -u amazon-init there",
    };
  if (cloudFinal?.get("ActiveState") === "failed" || status?.startsWith("error"))
    return {
      warning:
        "its user data failed, and it takes builds as it is. See cloud-init status --long there",
    };
  return {};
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
