import type { BuildOptions, Rejoin, WireReader } from "../nix/index.ts";
import type { GatewaySession } from "./gateway-session.ts";

/** What the client and the gateway have agreed on in their greeting. */
export interface Dialect {
  readonly minor: number;
  /** Whether a realisation's id has the path of a .drv, as from Nix 2.35, and not a hash. */
  readonly realisationsByPath: boolean;
}

/** What the gateway takes from a client's settings. */
export interface ClientOptions {
  readonly limits?: BuildOptions;
  readonly rejoin?: Rejoin | undefined;
}

/** One conversation in the worker protocol. */
export interface WorkerConversation {
  readonly session: GatewaySession;
  readonly reader: WireReader;
  readonly dialect: Dialect;
  options: ClientOptions;
}
