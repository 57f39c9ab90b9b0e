import { SshError } from "./ssh-error.ts";
export interface SshPublicKey {
  readonly type: string;
  readonly blob: Buffer;
}

/** Reads a host key in the form of column 8: a whole public-key line in base64. */
export function decodeHostKey(base64: string): SshPublicKey {
  const line = Buffer.from(base64, "base64").toString();
  const [, type, blob] = /^\s*([a-z][\w@.-]+)[ \t]+([A-Za-z0-9+/]+=*)(\s|$)/.exec(line) ?? [];
  if (type && blob) return { type, blob: Buffer.from(blob, "base64") };
  throw new SshError(
    "malformed-host-key",
    "its host key is not a whole public-key line in base64. Use: base64 -w0 " +
      "ssh_host_ed25519_key.pub",
  );
}
