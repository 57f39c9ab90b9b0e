import { setTimeout as sleep } from "node:timers/promises";
import { pinnedRouteTo, type Settings } from "../scheduler/index.ts";
import { directTransport, findHostKey } from "../ssh/index.ts";
import { HEARTBEAT_FILE } from "./ec2/user-data.ts";
import type { Guests } from "./life/context.ts";
import { machineOf } from "./member.ts";

export function sshGuests(settings: () => Settings): Guests {
  return {
    identify: (member, pool, fingerprints) => findHostKey(machineOf(member, pool).address, fingerprints, settings()),

    async greet(member, pool) {
      const route = pinnedRouteTo(machineOf(member, pool), settings());
      try {
        (await route.open()).connection.close();
      } finally {
        route.close();
      }
    },

    // Whether `touch` succeeds does not matter: where the user cannot write the file, no timer is watching it.
    async heartbeat(destination) {
      const transport = directTransport(destination, settings());
      try {
        await transport.run(`touch ${HEARTBEAT_FILE}`, async ({ stdin, stdout, stderr, ended }) => {
          stdin.on("error", () => {}).end();
          stdout.resume();
          stderr.resume();
          if (!(await Promise.race([ended, sleep(settings().stallMs, undefined, { ref: false })])))
            throw new Error("its shell hangs");
        });
      } finally {
        transport.close();
      }
    },
  };
}
