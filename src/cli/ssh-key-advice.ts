import { spawnSync } from "node:child_process";
import { accessSync, constants, statSync } from "node:fs";
import { userInfo } from "node:os";

const TIMEOUT_MS = 5000;
const AUTHORIZE =
  "add its public half to authorized_keys there. If it is there already, sshd's log has the " +
  "reason.";

/**
 * The remedy for a login that was refused, which depends on the state of the key file in column 3.
 */
export function sshKeyAdvice(sshKey: string | undefined): string {
  if (sshKey === undefined) return `Name a key without a passphrase in column 3, and ${AUTHORIZE}`;
  // ssh takes the home directory from the user database, and the hook runs in "/".
  const path = sshKey.startsWith("~/")
    ? userInfo().homedir + sshKey.slice(1)
    : sshKey.replace(/^\/?/, "/");
  try {
    accessSync(path, constants.R_OK);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EACCES"
      ? `This user may not read ${path}. Run the check as the user who runs the hook, which ` +
          "under nix-daemon is root."
      : `There is no file ${path}. Name a private key in column 3, and ${AUTHORIZE}`;
  }
  if (path.endsWith(".pub"))
    return 'Column 3 names a public key. Name the private key, without ".pub".';
  const { uid, mode } = statSync(path);
  if (uid === process.getuid?.() && mode & 0o077)
    return `ssh ignores a key that others can read. Run: chmod 600 ${path}`;
  const { status, stderr } = spawnSync("ssh-keygen", ["-y", "-P", "", "-f", path], {
    encoding: "utf8",
    timeout: TIMEOUT_MS,
  });
  if (status && stderr.includes("passphrase"))
    return (
      `${path} has a passphrase, and nothing can ask for it. Name a key without one, or give ` +
      "the hook an SSH agent."
    );
  if (status) return `${path} is not an SSH private key. Name one in column 3, and ${AUTHORIZE}`;
  return `The builder does not accept ${path}. Check the user's name, and ${AUTHORIZE}`;
}
