import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { quote } from "shlex";
import type { GatewayCaller } from "../relay/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";
import { parseTransferRequest, transferScript } from "../stores/index.ts";
import { systemClock } from "../time/index.ts";

/** Each delta can take 800 MB of memory, so only this many run on one host at a time. */
const DELTA_SLOTS = 3;
const SLOT_WAIT_MS = 40_000;
const RETRY_MS = 200;

/**
 * Is the far end of another Drover's encoded copy. It runs what a builder's shell would, as the
 * gateway's own user. Paths still pass through `drover gateway`, with that client's trust.
 */
export async function clientTransfer(
  json: string,
  { client, untrusted }: GatewayCaller,
): Promise<number> {
  const request = parseTransferRequest(json);
  if (request.kind !== "probe" && request.base) await takeDeltaSlot();
  const words = [process.execPath, `${PACKAGE_DIR}/bin/drover.js`, "gateway", "--client", client];
  const gateway = [...words, ...(untrusted ? ["--untrusted"] : [])].map(quote).join(" ");
  const script = transferScript(request, {
    serve: `${gateway} --serve --write`,
    dump: ({ path }) => `${gateway} nix-store --dump ${quote(path)} </dev/null`,
  });
  return spawnSync("/bin/sh", ["-c", script], { stdio: "inherit" }).status ?? 1;
}

/**
 * A slot is the name of an abstract socket, which is free again when this process ends. Only Linux
 * has those, and elsewhere there is no limit.
 */
async function takeDeltaSlot(): Promise<void> {
  if (process.platform !== "linux") return;
  for (let waitedMs = 0; waitedMs < SLOT_WAIT_MS; waitedMs += RETRY_MS) {
    for (let slot = 0; slot < DELTA_SLOTS; slot++) {
      const server = createServer().listen(`\0drover-delta-${slot}`).unref();
      if (await once(server, "listening").catch(() => false)) return;
    }
    await systemClock.sleep(RETRY_MS);
  }
  throw new Error("too many deltas are under way");
}
