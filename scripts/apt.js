import { spawnSync } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

/** An unattended upgrade after a boot can take this long. */
const MAX_WAIT_MS = 10 * 60_000;
const RETRY_MS = 1000;
/** apt's own option for waiting covers dpkg's lock, but not those of its lists and archives. */
const LOCK_IS_HELD = /Could not get lock .*/;

/** Runs apt-get, and waits while another program holds one of its locks. `asRoot` is a prefix. */
export async function aptGet(asRoot, args, maxWaitMs = MAX_WAIT_MS) {
  const env = ["env", "DEBIAN_FRONTEND=noninteractive", "LC_ALL=C"];
  const [program, ...rest] = [...asRoot, ...env, "apt-get", "-qq", "-oDpkg::Use-Pty=0", ...args];
  const deadline = Date.now() + maxWaitMs;
  for (let tries = 0; ; tries++) {
    const options = { stdio: ["ignore", "inherit", "pipe"], encoding: "utf8" };
    const { status, stderr, error } = spawnSync(program, rest, options);
    if (status === 0) return;
    const held = LOCK_IS_HELD.exec(stderr ?? "")?.[0];
    if (!held) throw new Error(`apt-get failed: ${error?.message ?? stderr.trim()}`);
    if (Date.now() >= deadline)
      throw new Error(`Another program is still using apt. Try again when it has ended. ${held}`);
    if (tries === 0) console.error(`Waiting for another program that is using apt. ${held}`);
    await sleep(RETRY_MS);
  }
}
