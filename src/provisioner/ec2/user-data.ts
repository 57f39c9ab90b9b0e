import { createHash } from "node:crypto";
import { quote } from "shlex";

export const HEARTBEAT_FILE = "/run/drover-heartbeat";
const PER_BOOT = "/var/lib/cloud/scripts/per-boot";
/** EC2's limit, before base64. */
const MAX_BYTES = 16 * 1024;

export interface UserDataParts {
  /** The operator's: a script, a NixOS configuration, or something for cloud-init. */
  readonly own: string | undefined;
  /** Zero for no timer. */
  readonly deadManTimeout: number;
  /** No heartbeat comes before the machine is ready. */
  readonly bootTimeout: number;
  readonly sshUser: string;
  readonly hostKey?: { readonly private: string; readonly public: string };
}

/** Adds the dead-man timer and the host key to the operator's user data, in whichever language that is in. */
export function composeUserData(parts: UserDataParts): string | undefined {
  const text = parts.deadManTimeout === 0 && !parts.hostKey ? parts.own : compose(parts);
  const bytes = Buffer.byteLength(text ?? "");
  if (bytes > MAX_BYTES)
    throw new Error(`the user data comes to ${bytes} bytes with Drover's part, and EC2 takes ${MAX_BYTES}`);
  return text;
}

function compose(parts: UserDataParts): string {
  const { own = "" } = parts;
  if (/^(#cloud-|#include|#part-handler|## template:|Content-Type:|MIME-Version:)/i.test(own))
    return forCloudInit(parts, own);
  // NixOS ignores text that has only comments and keys, and takes anything else but a script for configuration.nix.
  const inert = own.replace(/^(#|SSH_HOST_).*$/gm, "").trim() === "";
  return own.startsWith("#!") || inert ? asScript(parts, own) : asModule(parts, own);
}

/** NixOS takes every line with a vertical bar for part of the key. So these come first, and no other line of ours has one. */
function keyLines({ hostKey }: UserDataParts): string {
  if (!hostKey) return "";
  return `SSH_HOST_ED25519_KEY_PUB:${hostKey.public}\nSSH_HOST_ED25519_KEY:${hostKey.private.replaceAll("\n", "|")}\n`;
}

function watchdog({ deadManTimeout, bootTimeout, sshUser }: UserDataParts): string {
  return `PATH=$PATH:/run/current-system/sw/bin:/usr/sbin:/usr/bin:/sbin:/bin
touch -d @$(($(date +%s) + ${Math.ceil(bootTimeout / 1000)})) ${HEARTBEAT_FILE}
while sleep 10; do
  if chown ${quote(sshUser)} ${HEARTBEAT_FILE}; then :; fi
  if [ $(($(date +%s) - $(stat -c %Y ${HEARTBEAT_FILE}))) -gt ${Math.ceil(deadManTimeout / 1000)} ]; then poweroff; fi
done
`;
}

function asScript(parts: UserDataParts, own: string): string {
  const end = delimiter(own);
  const hereDocument = (command: string, text: string): string =>
    text ? `${command} <<'${end}'\n${text.replace(/\n?$/, "\n")}${end}\n` : "";
  const timer =
    hereDocument("cat >/run/drover-dead-man", watchdog(parts)) +
    "PATH=$PATH:/run/current-system/sw/bin systemd-run --unit=drover-dead-man /bin/sh /run/drover-dead-man\n" +
    // cloud-init runs a script on the first boot only.
    `if [ -d ${PER_BOOT} ]; then\n  cp /run/drover-dead-man /var/lib/drover-dead-man\n` +
    `  printf '#!/bin/sh\\nsystemd-run --unit=drover-dead-man /bin/sh /var/lib/drover-dead-man\\n' >${PER_BOOT}/drover\n  chmod +x ${PER_BOOT}/drover\nfi\n`;
  // NixOS runs a script with bash whatever its first line says. /run may forbid execution.
  const script =
    hereDocument("(umask 077; cat >/var/lib/drover-user-data)", own) +
    'if [ -e /etc/NIXOS ]; then exec "$BASH" /var/lib/drover-user-data; fi\nchmod u+x /var/lib/drover-user-data\nexec /var/lib/drover-user-data\n';
  return [
    "#!/usr/bin/env bash\n",
    hereDocument(":", keyLines(parts)),
    parts.deadManTimeout > 0 ? timer : "",
    own.startsWith("#!") ? script : hereDocument(":", own),
  ].join("");
}

function asModule(parts: UserDataParts, own: string): string {
  const service = `systemd.services.drover-dead-man = { wantedBy = [ "multi-user.target" ]; script = ''\n${watchdog(parts)}''; };\n`;
  return `/*\n${keyLines(parts)}*/\n{\nimports = [ (\n${own}\n) ];\n${parts.deadManTimeout > 0 ? service : ""}}\n`;
}

function forCloudInit(parts: UserDataParts, own: string): string {
  if (parts.hostKey) throw new Error('hostKey = "user-data" needs a NixOS image, but the user data is for cloud-init');
  const boundary = delimiter(own);
  // cloud-init tells the type of a plain part by its first line.
  const theirs = /^(Content-Type|MIME-Version):/i.test(own) ? own : `Content-Type: text/plain\n\n${own}`;
  const ours = `Content-Type: text/x-shellscript\n\n${asScript(parts, "")}`;
  return `Content-Type: multipart/mixed; boundary="${boundary}"\nMIME-Version: 1.0\n\n--${boundary}\n${ours}\n--${boundary}\n${theirs}\n--${boundary}--\n`;
}

/** A word that the text cannot contain. */
function delimiter(text: string): string {
  return `DROVER_${createHash("sha256").update(text).digest("hex").slice(0, 24)}`;
}
