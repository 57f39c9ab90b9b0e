import { readFileSync, statSync } from "node:fs";
import { localUser } from "../scheduler/index.ts";
import { isPlainPrivateKey } from "../ssh/index.ts";

export interface SshKeyProblem {
  /** A `forbidden` key may be good for another user. */
  readonly kind: "forbidden" | "unusable";
  readonly message: string;
}

/**
 * Says why this process cannot log in with a pool's `sshKey`. The message never quotes the file.
 */
export function sshKeyProblem(path: string): SshKeyProblem | undefined {
  const unusable = (cause: string): SshKeyProblem => ({
    kind: "unusable",
    message: `sshKey ${path} ${cause}`,
  });
  let key: Buffer;
  try {
    // Reading a named pipe would block the scheduler.
    if (!statSync(path).isFile())
      return unusable("is not a regular file. Name the private key file itself.");
    key = readFileSync(path);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (/^~|\$/.test(path))
      return unusable('is not found, since "~" and "$" are not expanded. Write the full path.');
    if (code === "ENOENT" || code === "ENOTDIR")
      return unusable("does not exist. Correct the path.");
    if (code !== "EACCES" && code !== "EPERM")
      return unusable(`cannot be read (${code}). Correct the path.`);
    const remedy = "Let the scheduler's user read it, and run drover check as that user.";
    return {
      kind: "forbidden",
      message: `sshKey ${path} cannot be read by ${localUser()}. ${remedy}`,
    };
  }
  return isPlainPrivateKey(key) ? undefined : unusable(describeUnusableKey(key.toString(), path));
}

function describeUnusableKey(text: string, path: string): string {
  if (/^\s*(ssh|ecdsa|sk)-\S+ AAAA|BEGIN [\w ]*PUBLIC KEY/.test(text))
    return "is a public key. Name the private half, which is usually the same path without .pub.";
  // An OpenSSH key names its key derivation function and its key type in the clear.
  const body = Buffer.from(text.replace(/-----.*-----/g, ""), "base64").toString("latin1");
  if (/ENCRYPTED|^Encryption: (?!none)/m.test(text) || body.includes("bcrypt"))
    return (
      "has a passphrase, and pools use no agent. Remove it with: " +
      `ssh-keygen -p -N "" -f ${path}`
    );
  if (/sk-(ssh|ecdsa)-/.test(body))
    return "needs a security key, which pools cannot use. Name a plain key file.";
  if (text.includes("BEGIN PRIVATE KEY"))
    return (
      "is in the PKCS#8 format, which pools cannot use. Convert it with: " +
      `ssh-keygen -p -N "" -f ${path}`
    );
  return (
    "is not an SSH private key. Make one with ssh-keygen -t ed25519, " +
    "and import its public half as keyName."
  );
}
