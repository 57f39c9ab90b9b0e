import { execFile } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { promisify } from "node:util";
import { split } from "shlex";
import { privatePath } from "./private-path.ts";
import { SshError } from "./ssh-error.ts";
import type { Destination, Environment, SshOptions } from "./transport.ts";

type Values = ReadonlyMap<string, readonly string[]>;

/**
 * What the user's ssh configuration and `NIX_SSHOPTS` mean for one host. Keywords are in lower
 * case.
 */
export interface SshConfig {
  /** As `ssh -G` prints them. */
  readonly values: Values;
  /** The keywords that the user has set. Drover's own defaults apply only to the others. */
  readonly stated: ReadonlySet<string>;
  /** The configuration files that ssh has read. */
  readonly files: readonly string[];
  /** Set if there is no `ssh` on the PATH. Then the values are its usual defaults. */
  readonly sshMissing?: boolean;
}

/**
 * These are recognised by value, since a wrapper around `ssh` may add them to what looks like ssh's
 * defaults.
 */
const UNSET: Record<string, string | undefined> = {
  proxycommand: undefined,
  proxyjump: undefined,
  controlpath: undefined,
  localforward: undefined,
  remoteforward: undefined,
  dynamicforward: undefined,
  setenv: undefined,
  serveraliveinterval: "0",
  connecttimeout: "none",
  forwardagent: "no",
};

/**
 * Setting one of these to ssh's own default turns a default of Drover's off. Each has a value that
 * nobody would use.
 */
const PLACEHOLDERS = {
  serveraliveinterval: "98765",
  controlpath: "/drover-placeholder",
  controlmaster: "autoask",
};
const SET_TO_DEFAULT =
  /(ServerAliveInterval[\s=]+"?0\b|ControlPath[\s=]+"?none|ControlMaster[\s=]+"?(no|false))/i;

/** Asks `ssh -G`. Returns nothing if the `ssh` on the PATH does not understand the question. */
export async function readSshConfig(
  destination: Destination,
  options: SshOptions,
): Promise<SshConfig | undefined> {
  const userFlags = nixSshOptions(options.env);
  const ask = (...flags: string[]): ReturnType<typeof askSsh> =>
    askSsh(flags, destination, options);
  try {
    const [{ values, files }, defaults] = await Promise.all([
      ask(...userFlags),
      ask("-F", "/dev/null"),
    ]);
    const isStated = (keyword: string): boolean =>
      Object.hasOwn(UNSET, keyword)
        ? values.get(keyword)?.[0] !== UNSET[keyword]
        : String(values.get(keyword)) !== String(defaults.values.get(keyword));
    const stated = new Set([...values.keys()].filter(isStated));
    if ([userFlags.join(" "), ...files.map(textOf)].some((text) => SET_TO_DEFAULT.test(text))) {
      for (const keyword of await statedDefaults(files, (file) => ask(...userFlags, "-F", file)))
        stated.add(keyword);
    }
    return { values, stated, files };
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ENOENT"
      ? configWithoutSsh(destination)
      : undefined;
  }
}

/** `ssh -G` does not tell "no" from the default, so a mention for any host counts. */
export function namesCompression(config: SshConfig | undefined, env: Environment): boolean {
  const texts = [env.NIX_SSHOPTS ?? "", ...(config?.files ?? []).map(textOf)];
  return texts.some((text) => /Compression[\s=]/i.test(text));
}

export function nixSshOptions(env: Environment): string[] {
  try {
    return split(env.NIX_SSHOPTS ?? "");
  } catch (error) {
    throw new SshError("configuration", `cannot read NIX_SSHOPTS: ${(error as Error).message}`);
  }
}

/** The login name and host, which ssh takes as its first argument. */
export function destinationName({ host, user }: Destination): string {
  return user ? `${user}@${host}` : host;
}

/** What a machines line says besides the host, as stock Nix passes it. */
export function destinationFlags({ port, sshKey, compress }: Destination): string[] {
  return [
    ...(sshKey ? ["-i", sshKey] : []),
    ...(compress ? ["-C"] : []),
    ...(port ? ["-p", String(port)] : []),
  ];
}

export function identityFiles({ values }: SshConfig): string[] {
  return (values.get("identityfile") ?? []).map(expandHome);
}

export function knownHostsFiles({ values }: SshConfig, kind: "user" | "global"): string[] {
  return (values.get(`${kind}knownhostsfile`) ?? [])
    .flatMap((paths) => paths.split(" "))
    .map(expandHome);
}

/** ssh takes the home directory from the user database, not from HOME. */
function expandHome(path: string): string {
  return path.replace(/^~(?=\/)/, () => userInfo().homedir);
}

async function askSsh(
  flags: readonly string[],
  destination: Destination,
  { env, connectTimeoutMs: timeout }: SshOptions,
): Promise<Pick<SshConfig, "values" | "files">> {
  // In batch mode, Debian's ssh makes up a ServerAliveInterval that the user never wrote.
  const args = ["-G", "-T", "-v", "-oBatchMode=no", ...flags, ...destinationFlags(destination)];
  const run = promisify(execFile)("ssh", [...args, "--", destinationName(destination)], {
    env,
    timeout,
    cwd: "/",
  });
  const { stdout, stderr } = await run;
  const values = new Map<string, string[]>();
  for (const [, keyword = "", value = ""] of stdout.matchAll(/^(\S+) (.*)$/gm)) {
    values.set(keyword, [...(values.get(keyword) ?? []), value]);
  }
  if (!values.has("hostname")) throw new Error("ssh -G named no host");
  const files = [...stderr.matchAll(/Reading configuration data (\/.*?)\r?$/gm)].map(
    ([, file = ""]) => file,
  );
  return { values, files: [...new Set(files)].filter((file) => !file.endsWith("(parse only)")) };
}

/**
 * ssh keeps the first value that it reads, so a placeholder after the user's files shows through
 * only where they are silent.
 */
async function statedDefaults(
  files: readonly string[],
  askWith: (file: string) => Promise<Pick<SshConfig, "values">>,
): Promise<string[]> {
  const placeholders = Object.entries(PLACEHOLDERS);
  const lines = [
    ...files.map((file) => `Include "${file}"`),
    ...placeholders.map((pair) => pair.join(" ")),
  ];
  const path = privatePath();
  writeFileSync(path, `${lines.join("\n")}\n`, { mode: 0o600 });
  try {
    const { values } = await askWith(path);
    return placeholders.flatMap(([keyword, value]) =>
      values.get(keyword)?.[0] === value ? [] : keyword,
    );
  } catch {
    // ssh is stricter about the permissions of an included file than about those of one named by
    // -F.
    return [];
  } finally {
    rmSync(path, { force: true });
  }
}

function textOf(file: string): string {
  try {
    return readFileSync(file, "utf8").replace(/^\s*#.*/gm, "");
  } catch {
    return "";
  }
}

function configWithoutSsh({ user, port, sshKey }: Destination): SshConfig {
  const values = new Map([
    ["user", user ? [user] : []],
    ["port", port ? [String(port)] : []],
    ["identitiesonly", ["yes"]],
    ["identityfile", sshKey ? [sshKey] : ["~/.ssh/id_ed25519", "~/.ssh/id_ecdsa", "~/.ssh/id_rsa"]],
    ["userknownhostsfile", ["~/.ssh/known_hosts"]],
    ["globalknownhostsfile", ["/etc/ssh/ssh_known_hosts"]],
  ]);
  return { values, stated: new Set(), files: [], sshMissing: true };
}
