import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { userInfo } from "node:os";
import { promisify } from "node:util";
import ssh2 from "ssh2";
import { knownKeys } from "./known-hosts.ts";
import { destinationArguments } from "./openssh.ts";
import { decodeHostKey, type PublicKey } from "./public-key.ts";
import { hostKeyAlgorithms, type Login } from "./ssh2-connection.ts";
import type { Destination, SshOptions } from "./transport.ts";

type Settings = ReadonlyMap<string, readonly string[]>;

/** Settings that `ssh2` is given, or that make no difference to a batch session with a known host key. */
const UNDERSTOOD = new Set(
  `host hostname user port identityfile identitiesonly userknownhostsfile globalknownhostsfile hostkeyalias
  stricthostkeychecking hashknownhosts updatehostkeys checkhostip visualhostkey batchmode loglevel sendenv
  gssapiauthentication passwordauthentication kbdinteractiveauthentication addkeystoagent forwardagent forwardx11
  forwardx11trusted xauthlocation requesttty connecttimeout serveraliveinterval serveralivecountmax
  tcpkeepalive`.split(/\s+/),
);
/** Checked by name as well, since a wrapper around `ssh` may add them to the defaults too. */
const ROUTING = ["proxycommand", "proxyjump", "controlpath"];

/** Works out how `ssh2` can log in exactly as the user's `ssh` would, or says what needs the real program. */
export async function resolveLogin(destination: Destination, options: SshOptions): Promise<Login | string> {
  if (options.env.NIX_SSHOPTS?.trim()) return "NIX_SSHOPTS is set";
  if (destination.compress) return "compression is on";
  let settings: Settings;
  let defaults: Settings;
  try {
    [settings, defaults] = await Promise.all([
      askSsh([], destination, options),
      askSsh(["-F", "/dev/null"], destination, options),
    ]);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") return "ssh -G failed";
    settings = defaults = withoutSsh(destination);
  }
  const differs = (name: string): boolean => String(settings.get(name)) !== String(defaults.get(name));
  const special = [...settings.keys()].find(
    (name) => ROUTING.includes(name) || (!UNDERSTOOD.has(name) && differs(name)),
  );
  if (special) return `ssh is configured with ${special}`;

  const [host = destination.host] = settings.get("hostname") ?? [];
  const [user = userInfo().username] = settings.get("user") ?? [];
  const port = Number(settings.get("port")?.[0] ?? 22);
  const identities = (settings.get("identityfile") ?? []).map(expandHome);
  if (identities.some((file) => existsSync(`${file}-cert.pub`))) return "a key has a certificate";
  const privateKeys = (await readExisting(identities)).filter(isPlainPrivateKey);
  if (privateKeys.length === 0) return "no key file can be used without an agent or a device";

  const name = settings.get("hostkeyalias")?.[0] ?? (port === 22 ? host : `[${host}]:${port}`);
  const hostKeys = destination.hostKey ? [decodeHostKey(destination.hostKey)] : await lookUpHost(settings, name);
  const hostKeyTypes = hostKeys.map(({ type }) => type);
  if (hostKeyAlgorithms(hostKeyTypes).length === 0) return "known_hosts has no plain key for the host";
  const acceptsHostKey = (offered: Buffer): boolean => hostKeys.some(({ blob }) => blob.equals(offered));
  return { host, port, user, privateKeys, hostKeyTypes, acceptsHostKey };
}

async function askSsh(flags: string[], destination: Destination, options: SshOptions): Promise<Settings> {
  const args = ["-G", "-T", ...flags, ...destinationArguments(destination)];
  const { stdout } = await promisify(execFile)("ssh", args, { env: options.env, timeout: options.connectTimeoutMs });
  const settings = new Map<string, string[]>();
  for (const [, name = "", value = ""] of stdout.matchAll(/^(\S+) (.*)$/gm)) {
    settings.set(name, [...(settings.get(name) ?? []), value]);
  }
  if (!settings.has("hostname")) throw new Error("ssh -G named no host");
  return settings;
}

function withoutSsh({ user, port, sshKey }: Destination): Settings {
  return new Map([
    ["user", user ? [user] : []],
    ["port", port ? [String(port)] : []],
    ["identityfile", sshKey ? [sshKey] : ["~/.ssh/id_ed25519", "~/.ssh/id_ecdsa", "~/.ssh/id_rsa"]],
    ["userknownhostsfile", ["~/.ssh/known_hosts /etc/ssh/ssh_known_hosts"]],
  ]);
}

async function lookUpHost(settings: Settings, name: string): Promise<readonly PublicKey[]> {
  const lists = ["userknownhostsfile", "globalknownhostsfile"].flatMap((setting) => settings.get(setting) ?? []);
  const files = await readExisting(lists.flatMap((paths) => paths.split(" ")).map(expandHome));
  const { keys, marked } = knownKeys(files.join("\n"), name);
  return marked ? [] : keys;
}

/** ssh takes the home directory from the user database, not from HOME. */
function expandHome(path: string): string {
  return path.replace(/^~(?=\/)/, () => userInfo().homedir);
}

async function readExisting(paths: string[]): Promise<Buffer[]> {
  const reads = await Promise.allSettled(paths.map((path) => readFile(path)));
  return reads.flatMap((read) => (read.status === "fulfilled" ? [read.value] : []));
}

export function isPlainPrivateKey(file: Buffer): boolean {
  const key = ssh2.utils.parseKey(file);
  return !(key instanceof Error) && key?.isPrivateKey?.() === true;
}
