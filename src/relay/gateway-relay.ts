import { systemClock } from "../time/index.ts";
import { awaitGateway, isGatewayExpected } from "./await-gateway.ts";
import { dial } from "./dial.ts";
import { UNTRUSTED_GATEWAY } from "./hello.ts";
import { gatewaySocketPath, SYSTEM_SOCKET, socketPath } from "./paths.ts";
import { applyFrame, forwardInput } from "./pipes.ts";

/** What the forced command says about the client. */
export interface GatewayCaller {
  readonly client: string;
  readonly untrusted?: boolean;
}

/**
 * Joins a client's connection to the gateway's socket. The client's command line only chooses the
 * protocol, and is never run. `flags` are what Nix appends when it runs this as its
 * `remote-program`.
 */
export async function relayGateway(
  { client, untrusted = false }: GatewayCaller,
  flags: readonly string[],
): Promise<void> {
  const { SSH_ORIGINAL_COMMAND = "", DROVER_SOCKET } = process.env;
  const words = flags.length > 0 ? flags : SSH_ORIGINAL_COMMAND.split(/\s+/);
  const protocol = words.includes("--stdio")
    ? "worker"
    : words.includes("--serve")
      ? "serve"
      : undefined;
  if (!protocol)
    fail(
      "this account only takes Nix builds. Name it in Nix's builders setting, with " +
        "ssh-ng:// or ssh://",
    );

  const own = gatewaySocketPath(socketPath());
  const isOwn = DROVER_SOCKET || isGatewayExpected(systemClock, own);
  const path = isOwn ? own : gatewaySocketPath(SYSTEM_SOCKET);
  const service = untrusted ? UNTRUSTED_GATEWAY : "gateway";
  const socket = await awaitGateway(systemClock, path, {
    dial: () => dial(path, { service, name: `${protocol} ${client}`, onFrame: applyFrame }),
    onLongWait: () => console.error("drover gateway: waiting for the scheduler to restart"),
  }).catch((error: NodeJS.ErrnoException) =>
    fail(
      error.code === "EACCES"
        ? `this user may not open ${path}. Put it in the group that gateway.group names`
        : error.message,
    ),
  );
  if (!socket) fail(`no scheduler is listening at ${path}. The gateway needs "drover serve"`);
  forwardInput(socket, () => fail("the scheduler went away"));
}

function fail(reason: string): never {
  console.error(`drover gateway: ${reason}`);
  process.exit(1);
}
