import { pinnedRouteTo, type Settings } from "../scheduler/index.ts";
import { findHostKey } from "../ssh/index.ts";
import { HEARTBEAT_SCRIPT, readHeartbeat } from "./guest/heartbeat-command.ts";
import { READINESS_SCRIPT, requireReady } from "./guest/readiness.ts";
import { runScript } from "./guest/run-script.ts";
import type { Guests } from "./life/context.ts";
import { machineOf } from "./member.ts";

export function sshGuests(settings: () => Settings): Guests {
  return {
    identify: (member, pool, fingerprints) =>
      findHostKey(machineOf(member, pool).address, fingerprints, settings()),

    async greet(member, pool) {
      const machine = machineOf(member, pool);
      const readiness = requireReady(
        (await runScript(machine.address, READINESS_SCRIPT, settings())).stdout,
      );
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
