import { pinnedRouteTo, type Settings } from "../../scheduler/index.ts";
import { findHostKey } from "../../ssh/index.ts";
import { needsSetup } from "../ec2/setup-script.ts";
import type { InstanceSsh } from "../lifecycle/context.ts";
import { machineOf } from "../pool-member.ts";
import { HEARTBEAT_SCRIPT, readHeartbeat } from "./heartbeat-command.ts";
import { READINESS_SCRIPT, requireReady } from "./readiness.ts";
import { runScript } from "./run-script.ts";

export function instanceSsh(settings: () => Settings): InstanceSsh {
  return {
    findHostKey: (member, pool, fingerprints) =>
      findHostKey(machineOf(member, pool).address, fingerprints, settings()),

    async checkReady(member, pool) {
      const machine = machineOf(member, pool);
      const { stdout } = await runScript(machine.address, READINESS_SCRIPT, settings());
      const readiness = requireReady(stdout, needsSetup(pool));
      const route = pinnedRouteTo(machine, settings());
      try {
        (await route.open()).connection.close();
      } finally {
        route.close();
      }
      return readiness;
    },

    heartbeat: async (destination) =>
      readHeartbeat(await runScript(destination, HEARTBEAT_SCRIPT, settings())),
  };
}
