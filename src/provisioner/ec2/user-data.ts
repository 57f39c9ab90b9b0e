import { quote } from "shlex";
import { delimiter, hereDocument } from "./here-document.ts";
import { type MachineSetup, needsSetup, setupScript } from "./setup-script.ts";

export const HEARTBEAT_FILE = "/run/drover-heartbeat";
/**
 * How the user data ends when the machine is left without the operator's NixOS configuration. No
 * common tool uses it.
 */
export const REBUILD_FAILED_EXIT_CODE = 97;
const TIMER_FILE = "/var/lib/drover-dead-man";
const START_TIMER = `systemd-run --unit=drover-dead-man /bin/sh ${TIMER_FILE}`;
const SETUP_FILE = "/var/lib/drover-setup";
const CONFIGURED_FILE = "/var/lib/drover-configured";
const PER_BOOT = "/var/lib/cloud/scripts/per-boot";
/** EC2's limit, before base64. */
const MAX_BYTES = 16 * 1024;

export interface UserDataParts extends MachineSetup {
  /** The operator's user data: a script, a NixOS configuration, or input for cloud-init. */
  readonly own: string | undefined;
  /** Zero for no timer. */
  readonly deadManTimeout: number;
  /** No heartbeat comes before the machine is ready. */
  readonly bootTimeout: number;
  readonly sshUser: string;
  readonly hostKey?: { readonly private: string; readonly public: string };
}

/**
 * Adds the dead-man timer, the host key and the set-up of Nix and the disks to the operator's user
 * data, in whichever language that is in.
 */
export function composeUserData(parts: UserDataParts): string | undefined {
  const hasOurs = parts.deadManTimeout > 0 || parts.hostKey || needsSetup(parts);
  const text = hasOurs ? compose(parts) : parts.own;
  const bytes = Buffer.byteLength(text ?? "");
  if (bytes > MAX_BYTES)
    throw new Error(
      `the user data comes to ${bytes} bytes with Drover's part, and EC2 takes ${MAX_BYTES}`,
    );
  return text;
}

/** Tells which language user data is in. Like cloud-init, it overlooks white space at the start. */
export function languageOf(userData: string): "cloud-init" | "script" | "nixos" | "inert" {
  const text = userData.trimStart();
  if (/^(#cloud-|#include|#part-handler|## template:)/i.test(text) || isMime(text))
    return "cloud-init";
  if (text.startsWith("#!")) return "script";
  // NixOS ignores text that has only comments and keys, and takes anything else but a script for
  // configuration.nix.
  return text.replace(/^(#|SSH_HOST_).*$/gm, "").trim() === "" ? "inert" : "nixos";
}

/** Without that module a configuration has no root file system, boot loader or sshd. */
export function importsAmazonImage(configuration: string): boolean {
  return /^[^#\n]*amazon-image/m.test(configuration);
}

function isMime(text: string): boolean {
  return /^(From .*\r?\n)?([\w-]+:.*\r?\n)*(Content-Type|MIME-Version):/i.test(text);
}

function compose(parts: UserDataParts): string {
  const { own = "" } = parts;
  switch (languageOf(own)) {
    case "cloud-init":
      return forCloudInit(parts, own.trimStart());
    case "script":
      return asScript(parts, keepTimerForCloudInit(parts) + runOwnScript(own.trimStart()));
    case "nixos":
      return asScript(parts, rebuildNixos(parts, own));
    case "inert":
      return asScript(parts, keepTimerForCloudInit(parts) + hereDocument(":", own));
  }
}

/**
 * NixOS takes every line with a vertical bar for part of the key. So these come first, and no other
 * line of ours has one.
 */
function keyLines({ hostKey }: UserDataParts): string {
  if (!hostKey) return "";
  const oneLine = hostKey.private.replaceAll("\n", "|");
  return `SSH_HOST_ED25519_KEY_PUB:${hostKey.public}\nSSH_HOST_ED25519_KEY:${oneLine}\n`;
}

function deadManScript({ deadManTimeout, bootTimeout, sshUser }: UserDataParts): string {
  const silentSeconds = `$(($(date +%s) - $(stat -c %Y ${HEARTBEAT_FILE})))`;
  return `PATH=$PATH:/run/current-system/sw/bin:/usr/sbin:/usr/bin:/sbin:/bin
touch -d @$(($(date +%s) + ${Math.ceil(bootTimeout / 1000)})) ${HEARTBEAT_FILE}
while :; do
  if chown ${quote(sshUser)} ${HEARTBEAT_FILE}; then :; fi
  if [ ${silentSeconds} -gt ${Math.ceil(deadManTimeout / 1000)} ]; then poweroff; fi
  sleep 10
done
`;
}

/**
 * The timer starts before anything of the operator's, so that it runs even if that fails or hangs.
 */
function asScript(parts: UserDataParts, rest: string): string {
  const keys = hereDocument(":", keyLines(parts));
  return `#!/usr/bin/env bash\n${keys}${startTimer(parts)}${setUp(parts)}${rest}`;
}

function startTimer(parts: UserDataParts): string {
  if (parts.deadManTimeout === 0) return "";
  const save = hereDocument(`mkdir -p /var/lib; cat >${TIMER_FILE}`, deadManScript(parts));
  return `${save}PATH=$PATH:/run/current-system/sw/bin ${START_TIMER}\n`;
}

/** The set-up runs on every boot, since mounts do not last and a stop erases instance storage. */
function setUp(parts: UserDataParts): string {
  if (!needsSetup(parts)) return "";
  const script = `#!/bin/sh\n${setupScript(parts)}`;
  return `${hereDocument(`mkdir -p /var/lib; cat >${SETUP_FILE}`, script)}/bin/sh ${SETUP_FILE}
if [ -d ${PER_BOOT} ]; then install ${SETUP_FILE} ${PER_BOOT}/drover-setup; fi
`;
}

/** cloud-init runs a script on the first boot only. */
function keepTimerForCloudInit({ deadManTimeout }: UserDataParts): string {
  if (deadManTimeout === 0) return "";
  return `if [ -d ${PER_BOOT} ]; then
  printf '#!/bin/sh\\n${START_TIMER}\\n' >${PER_BOOT}/drover
  chmod +x ${PER_BOOT}/drover
fi
`;
}

/** NixOS runs a script with bash whatever its first line says. /run may forbid execution. */
function runOwnScript(own: string): string {
  const save = hereDocument("(umask 077; cat >/var/lib/drover-user-data)", own);
  return `${save}if [ -e /etc/NIXOS ]; then exec "$BASH" /var/lib/drover-user-data; fi
chmod u+x /var/lib/drover-user-data
exec /var/lib/drover-user-data
`;
}

/**
 * Applies a configuration as amazon-init would, with its `###` lines as channels. `nixos-rebuild
 * switch` also fails when one unit does not start, so what counts is whether the system has
 * changed, on this boot or an earlier one.
 */
function rebuildNixos(parts: UserDataParts, own: string): string {
  const channels = [...own.matchAll(/^###[ \t]*(.*)$/gm)].map(([, channel]) => channel).join("\n");
  const update =
    channels.trim() &&
    `${hereDocument("cat >/root/.nix-channels", channels)}nix-channel --update &&\n`;
  const save = hereDocument("(umask 077; cat >/etc/nixos/configuration.nix)", asModule(parts, own));
  const unchanged = `[ "$(readlink /run/current-system)" = "$old" -a ! -e ${CONFIGURED_FILE} ]`;
  return `${save}old=$(readlink /run/current-system)
${update}nixos-rebuild switch && exec touch ${CONFIGURED_FILE}
${unchanged} && exit ${REBUILD_FAILED_EXIT_CODE}
touch ${CONFIGURED_FILE}; exit 1
`;
}

/** The services do our part on later boots, in case the configuration turns amazon-init off. */
function asModule(parts: UserDataParts, own: string): string {
  const image = importsAmazonImage(own)
    ? ""
    : '(modulesPath + "/virtualisation/amazon-image.nix") ';
  const timer =
    "systemd.services.drover-dead-man-boot = " +
    `{ wantedBy = [ "multi-user.target" ]; script = ". ${TIMER_FILE}"; };\n`;
  const setup =
    'systemd.services.drover-setup = { wantedBy = [ "multi-user.target" ]; ' +
    `serviceConfig.Type = "oneshot"; script = "/bin/sh ${SETUP_FILE}"; };\n`;
  const services = (parts.deadManTimeout > 0 ? timer : "") + (needsSetup(parts) ? setup : "");
  const imports = `imports = [ ${image}(\n${own}\n) ];\n`;
  return `{ modulesPath, ... }: {\n${imports}${services}}\n`;
}

function forCloudInit(parts: UserDataParts, own: string): string {
  if (parts.hostKey)
    throw new Error(
      'hostKey = "user-data" needs a NixOS image, but the user data is for cloud-init',
    );
  const boundary = delimiter(own);
  const theirs = isMime(own) ? own.replace(/^From .*\r?\n/, "") : asMimePart("text/plain", own);
  const script = asScript(parts, keepTimerForCloudInit(parts));
  const ours = asMimePart("text/x-shellscript", script);
  return (
    `Content-Type: multipart/mixed; boundary="${boundary}"\nMIME-Version: 1.0\n\n` +
    `--${boundary}\n${ours}\n--${boundary}\n${theirs}\n--${boundary}--\n`
  );
}

/**
 * cloud-init tells the type of a plain part by its first line. Its MIME parser garbles all but
 * ASCII unless it is encoded.
 */
function asMimePart(type: string, text: string): string {
  if (Buffer.byteLength(text) === text.length) return `Content-Type: ${type}\n\n${text}`;
  const lines = Buffer.from(text).toString("base64").replace(/.{76}/g, "$&\n");
  return `Content-Type: ${type}; charset="utf-8"\nContent-Transfer-Encoding: base64\n\n${lines}`;
}
