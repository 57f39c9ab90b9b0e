const HOST_KEY_REMEDY =
  "Use what this prints on the builder: base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub";

/**
 * Says why a path is probably not the private key that its author meant. The file is not opened.
 */
export function sshKeyWarning(path: string): string | undefined {
  if (path.endsWith(".pub")) return 'which is a public key. Name the private key, without ".pub".';
  if (path.startsWith("~/"))
    return (
      'but "~" is the home of whoever runs the hook, which under nix-daemon is root. ' +
      "Write the absolute path."
    );
  if (/\$[{\w]/.test(path)) return "but variables are not expanded here. Write the absolute path.";
  if (/^["'“‘]/.test(path)) return "but quotes are taken as part of the name. Remove them.";
  if (!path.startsWith("/"))
    return 'which is not an absolute path, and Nix runs its hook in "/". Write the whole path.';
  return undefined;
}

/**
 * Says why base64 text is not a whole public-key line, which is what Nix writes into a known_hosts
 * file.
 */
export function hostKeyWarning(base64: string): string | undefined {
  const decoded = Buffer.from(base64, "base64");
  if (isKeyBlob(decoded))
    return `which is only the middle word of a public key. ${HOST_KEY_REMEDY}.`;
  if (decoded.includes("PRIVATE KEY")) return `which is a private key. ${HOST_KEY_REMEDY}.`;
  const blob = /^\s*[a-z][\w@.-]+[ \t]+(AAAA[A-Za-z0-9+/]*=*)(?:\s|$)/.exec(
    decoded.toString(),
  )?.[1];
  if (blob === undefined) return `which is not a public-key line in base64. ${HOST_KEY_REMEDY}.`;
  if (!isKeyBlob(Buffer.from(blob, "base64")))
    return `which is a public key that was cut short. ${HOST_KEY_REMEDY}.`;
  return undefined;
}

/** Whether a word is a part of a public-key line, or such a line in base64. */
export function looksLikeHostKey(word: string): boolean {
  return /^(ssh-(ed25519|rsa)$|ecdsa-sha2-|AAAA[A-Za-z0-9+/]{20}|c3NoL|ZWNkc2Et)/.test(word);
}

/** An SSH public key is two or more fields, each with a 32-bit length in front. */
export function isKeyBlob(bytes: Buffer): boolean {
  let offset = 0;
  let fields = 0;
  for (; offset + 4 <= bytes.length; fields++) offset += 4 + bytes.readUInt32BE(offset);
  return fields >= 2 && offset === bytes.length;
}
