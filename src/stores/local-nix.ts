import {
  Connection,
  type ConnectionOptions,
  type NixConfig,
  nixSays,
  ServeStore,
  WorkerStore,
} from "../nix/index.ts";
import { type Channel, type Environment, spawnChannel } from "../ssh/index.ts";

/**
 * How the one who asks for a build runs Nix on this host. The scheduler's own environment has no
 * say in it.
 */
export interface LocalNix {
  /** `nix-daemon`, or a path to it. */
  readonly daemon: string;
  readonly env: Environment;
  /** All the settings of the Nix that runs the hook. Empty where the configuration files decide. */
  readonly settings: NixConfig;
  /** Whether its processes may only substitute. */
  readonly neverBuilds?: boolean;
}

/**
 * A Nix process of ours runs one build at a time, as in Nix's own hook, and must not pass it on.
 */
const HELPER_SETTINGS = { "max-jobs": "1", builders: "" };
const NO_BUILDS = { "max-jobs": "0", builders: "", "build-hook": "" };

/**
 * For a process on the asking Nix's own store. That Nix runs the hook and keeps the log, and
 * neither must happen twice.
 */
export const OWN_STORE_SETTINGS = { "post-build-hook": "", "keep-build-log": "false" };

export function withSettings(nix: LocalNix, settings: NixConfig): LocalNix {
  return { ...nix, settings: { ...nix.settings, ...settings } };
}

/** Starts a Nix process on a store of this host. */
export async function openLocalStore(
  nix: LocalNix,
  store: string,
  options: ConnectionOptions,
): Promise<WorkerStore> {
  const { settings, flags, env } = invocation(nix, store);
  const greet = (channel: Channel): Promise<WorkerStore> =>
    WorkerStore.open(new Connection(channel, options));
  const session = await startLocalNix([nix.daemon, "--stdio", ...flags], env, greet);
  // In front of a daemon, an older Nix only passes bytes on, and the daemon would never hear of the
  // settings.
  if (/^(daemon|unix:)/.test(store) && "cores" in settings)
    await session.setOptions(settings, settings);
  return session;
}

/** For reading NARs from a binary cache. `nix-daemon` would look for them on this host's disk. */
export function serveLocalStore(
  nix: LocalNix,
  store: string,
  options: ConnectionOptions,
): Promise<ServeStore> {
  const { flags, env } = invocation(nix, store);
  const greet = (channel: Channel): Promise<ServeStore> =>
    ServeStore.open(new Connection(channel, options));
  return startLocalNix([nix.daemon.replace(/daemon$/, "store"), "--serve", ...flags], env, greet);
}

function invocation(
  nix: LocalNix,
  store: string,
): { settings: NixConfig; flags: string[]; env: Environment } {
  const { settings } = withSettings(nix, nix.neverBuilds ? NO_BUILDS : HELPER_SETTINGS);
  // Any user can read a command line, so it carries only what nix.conf's syntax cannot.
  const entries = Object.entries(settings);
  const needsFlag = ([, value]: [string, string]): boolean => /[#\n]/.test(value);
  const lines = entries
    .filter((entry) => !needsFlag(entry))
    .map(([name, value]) => `${name} = ${value}`);
  const flags = entries.filter(needsFlag).flatMap((entry) => ["--option", ...entry]);
  const env = { ...nix.env, NIX_CONFIG: [nix.env.NIX_CONFIG ?? "", ...lines].join("\n") };
  // A long-lived process would otherwise answer from memory about paths that others have since
  // added or collected.
  const uri = `${store || "auto"}${store.includes("?") ? "&" : "?"}path-info-cache-size=0`;
  return { settings, flags: [...flags, "--store", uri], env };
}

/**
 * Node connects a child by sockets. In front of a daemon, Nix before 2.20 needs pipes, and then it
 * gets them.
 */
export async function startLocalNix<T>(
  command: readonly [string, ...string[]],
  env: Environment,
  greet: (channel: Channel) => Promise<T>,
): Promise<T> {
  const [program, ...args] = command;
  try {
    return await greet(spawnChannel(program, args, env));
  } catch (error) {
    if (!nixSays("needsPipes", error)) throw error;
    const throughPipes =
      'exec 3<&0; (command -p cat <&3 2>/dev/null &) | "$@" 3<&- | command -p cat';
    return greet(spawnChannel("/bin/sh", ["-c", throughPipes, "sh", ...command], env));
  }
}
