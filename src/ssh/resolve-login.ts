import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { userInfo } from "node:os";
import { glob, knownKeys } from "./known-hosts.ts";
import { isPlainPrivateKey } from "./private-key.ts";
import { decodeHostKey } from "./public-key.ts";
import { identityFiles, knownHostsFiles, type SshConfig } from "./ssh-config.ts";
import { hostKeyAlgorithms, type Login } from "./ssh2-connection.ts";
import type { Destination, Environment } from "./transport.ts";
import { canRunWebAssembly } from "./web-assembly.ts";

/** Keywords that `ssh2` is made to honour. */
const HONOURED = `host hostname user port identityfile identitiesonly userknownhostsfile
  globalknownhostsfile hostkeyalias sendenv`;
/**
 * Keywords that cannot matter when a key file is accepted by a host whose key is known, in a
 * session without X11 or a terminal. If either key is refused, the login goes to OpenSSH, where
 * they apply.
 */
const WITHOUT_EFFECT = `stricthostkeychecking hashknownhosts visualhostkey batchmode loglevel
  gssapiauthentication passwordauthentication kbdinteractiveauthentication forwardx11
  forwardx11trusted xauthlocation requesttty`;
const UNDERSTOOD = new Set(`${HONOURED} ${WITHOUT_EFFECT}`.split(/\s+/));

/**
 * Works out how `ssh2` can log in exactly as the user's `ssh` would, or says what needs the real
 * program.
 */
export async function resolveLogin(
  destination: Destination,
  config: SshConfig,
  env: Environment,
): Promise<Login | string> {
  if (env.NIX_SSHOPTS?.trim()) return "NIX_SSHOPTS is set";
  if (destination.compress) return "compression is on";
  const keyword = keywordForOpenSsh(config);
  if (keyword) return `ssh is configured with ${keyword}`;
  if (!canRunWebAssembly()) return "ssh2 needs more address space than ulimit -v allows";
  const privateKeys = await readIdentities(config, env);
  if (typeof privateKeys === "string") return privateKeys;

  const { values } = config;
  const [host = destination.host] = values.get("hostname") ?? [];
  const [user = userInfo().username] = values.get("user") ?? [];
  const port = Number(values.get("port")?.[0] ?? 22);
  // As in Nix, column 8 takes the place of the user's known_hosts, and the system's still applies.
  const lists = [
    ...(destination.hostKey ? [] : knownHostsFiles(config, "user")),
    ...knownHostsFiles(config, "global"),
  ];
  const name = values.get("hostkeyalias")?.[0] ?? (port === 22 ? host : `[${host}]:${port}`);
  const known = knownKeys((await readExisting(lists)).join("\n"), name);
  if (known.marked) return "known_hosts has a certificate authority or a revoked key for the host";
  const hostKeys = destination.hostKey ? [decodeHostKey(destination.hostKey)] : known.keys;
  const hostKeyTypes = hostKeys.map(({ type }) => type);
  if (hostKeyAlgorithms(hostKeyTypes).length === 0)
    return "known_hosts has no plain key for the host";
  const acceptsHostKey = (offered: Buffer): boolean =>
    hostKeys.some(({ blob }) => blob.equals(offered));
  return {
    host,
    port,
    user,
    privateKeys,
    hostKeyTypes,
    acceptsHostKey,
    env: sentVariables(config, env),
  };
}

function keywordForOpenSsh({ values, stated }: SshConfig): string | undefined {
  // ssh turns UpdateHostKeys off by itself when other settings are made, and `ssh2` never updates
  // them.
  const isOff = (keyword: string): boolean =>
    keyword === "updatehostkeys" && values.get(keyword)?.[0] === "false";
  const updatesKeys =
    stated.has("userknownhostsfile") && values.get("updatehostkeys")?.[0] === "true";
  const special = [...stated].find((keyword) => !UNDERSTOOD.has(keyword) && !isOff(keyword));
  return special ?? (updatesKeys ? "updatehostkeys" : undefined);
}

/**
 * The keys that ssh would offer, in its order. Which key logs in matters, since each may have its
 * own forced command.
 */
async function readIdentities(config: SshConfig, env: Environment): Promise<Buffer[] | string> {
  const identities = identityFiles(config);
  if (identities.some((file) => /%|\$\{|^[^/]/.test(file)))
    return "a key's path needs ssh to expand it";
  if (identities.some((file) => existsSync(`${file}-cert.pub`))) return "a key has a certificate";
  const files = await readExisting(identities);
  const privateKeys = files.filter(isPlainPrivateKey);
  if (privateKeys.length === 0) return "no key file can be used without an agent or a device";
  const hasAgent = env.SSH_AUTH_SOCK !== undefined && existsSync(env.SSH_AUTH_SOCK);
  const onlyThisKey = files.length === 1 && config.values.get("identitiesonly")?.[0] === "yes";
  return hasAgent && !onlyThisKey ? "ssh would offer the agent's keys first" : privateKeys;
}

function sentVariables({ values }: SshConfig, env: Environment): Environment {
  const patterns = (values.get("sendenv") ?? []).map((pattern) => glob(pattern, ""));
  return Object.fromEntries(
    Object.entries(env).filter(([name]) => patterns.some((pattern) => pattern.test(name))),
  );
}

async function readExisting(paths: string[]): Promise<Buffer[]> {
  const reads = await Promise.allSettled(paths.map((path) => readFile(path)));
  return reads.flatMap((read) => (read.status === "fulfilled" ? [read.value] : []));
}
