import { randomBytes } from "node:crypto";
import type { ConnectionOptions } from "../../nix/index.ts";
import { Connection } from "../../nix/index.ts";
import type { Channel } from "../../ssh/index.ts";
import type { CopyDirection } from "./scripts.ts";
import { PROBE_ROUNDS } from "./scripts.ts";

/** A round that takes this long has shown the speed, and a larger one would only cost more. */
const LONG_ROUND_MS = 50;

/**
 * Measures a link in bytes a second, with rounds of at most `mostBytes`. The time of a round trip
 * counts too, so a far host seems slow, and compressing for it does little harm.
 */
export async function probeLink(
  channel: Channel,
  direction: CopyDirection,
  mostBytes: number,
  options: ConnectionOptions,
): Promise<number> {
  const { clock } = options;
  const connection = new Connection(channel, options);
  channel.stdout.resume();
  let best = 0;
  try {
    for (const bytes of PROBE_ROUNDS.filter((size, round) => round === 0 || size <= mostBytes)) {
      const request = Buffer.concat([
        Buffer.from("\n"),
        randomBytes(direction === "upload" ? bytes : 0),
      ]);
      const startedAt = clock.now();
      connection.post(request);
      await connection.reader.exactly(direction === "upload" ? 1 : bytes);
      const ms = Math.max(1, clock.now() - startedAt);
      best = Math.max(best, (1000 * bytes) / ms);
      if (ms >= LONG_ROUND_MS) break;
    }
    return best;
  } finally {
    connection.close();
  }
}
