// What Drover adds to the worker protocol between its own scheduler and its own gateway. A client
// that sets this option may come back after a lost link, so the gateway does not take a hang-up for
// a cancellation. To cancel, such a client sends any byte while it waits for a build.

import type { Store } from "../store.ts";

export const REJOIN_OPTION = "drover-rejoin";

export interface Rejoin {
  /** The same for all requests of one scheduler. */
  readonly token: string;
  /** How much of the build's log the client has had. */
  readonly loggedBytes: number;
}

export function isGateway({ nixVersion }: Pick<Store, "nixVersion">): boolean {
  return nixVersion?.startsWith("drover-") ?? false;
}

export function formatRejoin({ token, loggedBytes }: Rejoin): string {
  return `${token} ${loggedBytes}`;
}

export function parseRejoin(text = ""): Rejoin | undefined {
  const [, token, bytes] = /^([\w-]{1,64}) (\d{1,15})$/.exec(text) ?? [];
  return token ? { token, loggedBytes: Number(bytes) } : undefined;
}
