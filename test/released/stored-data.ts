import { join } from "node:path";
import { ROOT } from "../farm/lab.ts";

export const FIXTURES = join(ROOT, "test/fixtures/ecbcd5a");

/** The machine that is drained in the fixtures. Nothing listens on its port. */
export const DRAINED = "ssh://127.0.0.1:2";

/** The configuration of the fixtures: pool `burst` serves the queue, and pool `hydra` Hydra. */
export function storedDataConfig(region, top = {}) {
  const pool = { minMachines: 1, mandatoryFeatures: ["kvm"] };
  const forQueue = region.config(pool, {}, { builders: `${DRAINED} mips-linux`, ...top });
  const forHydra = forQueue.slice(forQueue.indexOf("[pools.")).replaceAll("burst", "hydra");
  const hydra = `pools = ["hydra"]\nstatusCommand = ["echo", '{"status":"up"}']\n`;
  return `${forQueue}${forHydra}[hydra]\n${hydra}`;
}
