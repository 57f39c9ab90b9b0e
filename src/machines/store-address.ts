import { unescape as percentDecode } from "node:querystring";

/**
 * A builder reached by running Nix on a host. `ssh://` speaks the serve protocol, `ssh-ng://` the
 * worker protocol.
 */
export interface SshAddress {
  readonly kind: "ssh";
  readonly protocol: "serve" | "worker";
  readonly host: string;
  readonly user?: string;
  readonly port?: number;
  readonly sshKey?: string;
  /** A whole public-key line in base64, as in column 8. */
  readonly hostKey?: string;
  readonly compress: boolean;
  readonly remoteProgram?: string;
  readonly remoteStore?: string;
}

/** A store that Nix opens on this host: a chroot directory, `local`, `daemon`, `unix://…`. */
export interface LocalAddress {
  readonly kind: "local";
  readonly store: string;
}

export type StoreAddress = SshAddress | LocalAddress;

/** A store URI that cannot be read. The message says what was expected. */
export class BadUriError extends Error {}

const SSH_SCHEMES = new Map<string, SshAddress["protocol"]>([
  ["ssh", "serve"],
  ["ssh-ng", "worker"],
  ["mounted-ssh-ng", "worker"],
]);
const LOCAL_SCHEMES = ["local", "local-overlay", "unix"];
const LOCAL_NAMES = ["", "auto", "daemon", "local"];

export function sshAddress(address: StoreAddress): SshAddress | undefined {
  return address.kind === "ssh" ? address : undefined;
}

/** Reads column 1. A bare host gets `ssh://` in front, which is the spelling that `uri` returns. */
export function parseStoreUri(text: string): { uri: string; address: StoreAddress } {
  const [, scheme, body = "", query = ""] =
    /^(?:([a-z][a-z0-9+.-]*):\/\/)?([^?]*)(?:\?(.*))?$/is.exec(text) ?? [];
  const local = scheme
    ? LOCAL_SCHEMES.includes(scheme)
    : LOCAL_NAMES.includes(body) || body.includes("/");
  if (local) return { uri: text, address: { kind: "local", store: text } };

  const protocol = SSH_SCHEMES.get(scheme ?? "ssh");
  if (!protocol)
    throw new BadUriError(
      "a store that can build: ssh://, ssh-ng://, a host name or a local store",
    );
  const parameters = parseQuery(query);
  const { user, host, port = parameters.get("port") } = parseAuthority(body.replace(/\/$/, ""));
  const address: SshAddress = {
    kind: "ssh",
    protocol,
    host,
    user,
    port: port === undefined ? undefined : parsePort(port),
    sshKey: parameters.get("ssh-key"),
    hostKey: parameters.get("base64-ssh-public-host-key"),
    compress: parseFlag(parameters.get("compress") ?? "false"),
    remoteProgram: parameters.get("remote-program"),
    remoteStore: parameters.get("remote-store"),
  };
  return { uri: scheme ? text : `ssh://${text}`, address };
}

// URLSearchParams would turn the "+" of a base64 host key into a space.
function parseQuery(query: string): Map<string, string> {
  const pairs = [...query.matchAll(/(?:^|&)([^=&]+)=([^&]+)/g)];
  return new Map(pairs.map(([, name = "", value = ""]) => [name, percentDecode(value)]));
}

function parseAuthority(authority: string): { user?: string; host: string; port?: string } {
  const at = authority.lastIndexOf("@");
  const user = at < 0 ? undefined : percentDecode(authority.slice(0, at));
  const rest = authority.slice(at + 1);
  // What matches neither form is a bare IPv6 address, which cannot carry a port.
  const [, name = rest, port] =
    /^\[(.+)\](?::(.*))?$/.exec(rest) ?? /^([^:]*)(?::([^:]*))?$/.exec(rest) ?? [];
  const host = name.replace("%25", "%");
  // ssh would take a leading "-" for an option, and hands both names to a shell in ProxyCommand.
  if (!/^[\p{L}\p{N}_:.][\p{L}\p{N}_:.%+=~-]*$/u.test(host))
    throw new BadUriError("a host name, as in user@host");
  if (user !== undefined && !/^[\p{L}\p{N}_.][\p{L}\p{N}_.@+=\\-]*$/u.test(user)) {
    throw new BadUriError('a user name before the "@"');
  }
  return { user, host, port: port || undefined };
}

function parsePort(text: string): number {
  const port = /^\d+$/.test(text) ? Number(text) : 0;
  if (port < 1 || port > 65535) throw new BadUriError("a port from 1 to 65535");
  return port;
}

function parseFlag(text: string): boolean {
  if (["true", "yes", "1"].includes(text)) return true;
  if (["false", "no", "0"].includes(text)) return false;
  throw new BadUriError("compress=true or compress=false");
}
