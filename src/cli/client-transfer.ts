import { spawnSync } from "node:child_process";
import { quote } from "shlex";
import type { GatewayCaller } from "../relay/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";
import { parseTransferRequest, transferScript } from "../stores/index.ts";

/**
 * Is the far end of another Drover's encoded copy. It runs what a builder's shell would, as the
 * gateway's own user. Paths still pass through `drover gateway`, with that client's trust.
 */
export function clientTransfer(json: string, { client, untrusted }: GatewayCaller): number {
  const words = [process.execPath, `${PACKAGE_DIR}/bin/drover.js`, "gateway", "--client", client];
  const gateway = [...words, ...(untrusted ? ["--untrusted"] : [])].map(quote).join(" ");
  const script = transferScript(parseTransferRequest(json), {
    serve: `${gateway} --serve --write`,
    dump: ({ path }) => `${gateway} nix-store --dump ${quote(path)}`,
  });
  return spawnSync("/bin/sh", ["-c", script], { stdio: "inherit" }).status ?? 1;
}
