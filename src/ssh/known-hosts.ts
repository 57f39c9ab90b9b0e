import { createHmac } from "node:crypto";
import type { SshPublicKey } from "./public-key.ts";

interface KnownKeys {
  readonly keys: readonly SshPublicKey[];
  /** Whether a `@revoked` or `@cert-authority` line applies to the host. */
  readonly marked: boolean;
}

/** Looks a host up in the text of known_hosts files. Off port 22, `name` is `[host]:port`. */
export function knownKeys(text: string, name: string): KnownKeys {
  const keys: SshPublicKey[] = [];
  let marked = false;
  for (const line of text.split("\n")) {
    const [, marker, hosts, type, blob] =
      /^\s*(?:(@\S+)\s+)?([^#\s]\S*)\s+(\S+)\s+(\S+)/.exec(line) ?? [];
    if (!hosts || !type || !blob || !matches(hosts, name.toLowerCase())) continue;
    if (marker) marked = true;
    else keys.push({ type, blob: Buffer.from(blob, "base64") });
  }
  return { keys, marked };
}

function matches(hosts: string, name: string): boolean {
  const [, salt, hash] = /^\|1\|(.+)\|(.+)$/.exec(hosts) ?? [];
  if (salt)
    return createHmac("sha1", Buffer.from(salt, "base64")).update(name).digest("base64") === hash;
  const matching = hosts
    .split(",")
    .filter((pattern) => glob(pattern.replace(/^!/, ""), "i").test(name));
  return matching.length > 0 && !matching.some((pattern) => pattern.startsWith("!"));
}

/** One of ssh's patterns, in which `*` and `?` are wildcards. */
export function glob(pattern: string, flags: "i" | ""): RegExp {
  const source = pattern.replace(/\*+|\W/g, (part) =>
    part.startsWith("*") ? ".*" : part === "?" ? "." : `\\${part}`,
  );
  return new RegExp(`^${source}$`, flags);
}
