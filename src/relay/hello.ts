import { NOTES_VARIABLE } from "./checkpoint.ts";

/**
 * The gateway's service for a client that is not trusted. It has a name of its own so that a
 * scheduler too old to know it refuses the client, instead of trusting it.
 */
export const UNTRUSTED_GATEWAY = "gateway-untrusted";

/** The service for a client's `drover` command. The name has the request, trust and client. */
export const CLIENT_REQUEST = "client-request";

/** The first frame from a relay. It has the relay's environment, which is not the scheduler's. */
export interface Hello {
  readonly protocol: string;
  readonly version: string;
  /** `hook`, `resume`, `gateway`, `control`, `succession`, or one of the two above. */
  readonly service: string;
  readonly relay: string;
  readonly parentPid: number;
  /** For `control` the request, for `gateway` the protocol and client, for `resume` the point. */
  readonly name: string;
  readonly env: Readonly<Record<string, string | undefined>>;
  /** The soft limit on open files that a hook has inherited from Nix. It travels as a variable. */
  readonly fileLimit?: string;
  /** JSON of `ResumeNotes`, or empty for none. It travels as a variable too. */
  readonly notes?: string;
}

export function encodeHello({
  protocol,
  version,
  service,
  relay,
  parentPid,
  name,
  env,
}: Hello): Buffer {
  const variables = Object.entries(env).map(([variable, value]) => `${variable}=${value}`);
  return Buffer.from(
    [protocol, version, service, relay, parentPid, name, ...variables, ""].join("\0"),
  );
}

export function decodeHello(payload: Buffer): Hello {
  const [protocol = "", version = "", service = "", relay = "", parent, name = "", ...rest] =
    payload.toString().split("\0");
  const variables = rest.flatMap((entry) => {
    const at = entry.indexOf("=");
    return at > 0 ? [[entry.slice(0, at), entry.slice(at + 1)]] : [];
  });
  const {
    DROVER_FILE_LIMIT: fileLimit,
    [NOTES_VARIABLE]: notes,
    ...env
  } = Object.fromEntries(variables);
  return {
    protocol,
    version,
    service,
    relay,
    parentPid: Number(parent),
    name,
    env,
    fileLimit,
    notes,
  };
}
