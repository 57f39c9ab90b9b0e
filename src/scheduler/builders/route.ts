import { userInfo } from "node:os";
import { text } from "node:stream/consumers";
import { quote } from "shlex";
import type { Machine, SshAddress } from "../../machines/index.ts";
import {
  Connection,
  type ConnectionOptions,
  type NixConfig,
  parseShownConfig,
  ServeStore,
  SHOW_CONFIG,
  type Store,
  WorkerStore,
} from "../../nix/index.ts";
import { type Channel, type CommandRunner, type Environment, LoginCache } from "../../ssh/index.ts";
import type { FarEnd } from "../../stores/index.ts";
import { type LocalNix, openLocalStore, startLocalNix, withSettings } from "../../stores/index.ts";
import { type Clock, waitAtMost } from "../../time/index.ts";
import { DetachedPipes, LEASE_MS, type SessionAddress } from "../detached/detached-pipes.ts";
import type { Settings } from "../settings.ts";
import { farEndOf, startsPlainNix } from "./far-end.ts";
import { Refusals } from "./refusals.ts";
import { RemoteShell } from "./remote-shell.ts";

const SSH_VARIABLES = /^(PATH|HOME|SSH_AUTH_SOCK|KRB5CCNAME|NIX_SSHOPTS)$/;
/** A shell's exit code for a command that it does not find. */
const NOT_FOUND = 127;
const NIX_VARIABLES = /^(PATH|HOME|TMPDIR|NIX_.*)$/;

/** One client's way to one machine's store. */
export interface Route {
  /** How the machine is reached, in words. */
  readonly via: string;
  /** Starts Nix there. */
  open(): Promise<Store>;
  /** Starts Nix there so that it can outlive its link. Returns nothing if the machine cannot. */
  openDetached?(): Promise<Store | undefined>;
  /** Replays the reply that a detached session gives to its last request, once it is held. */
  replay?(address: SessionAddress): Promise<Store>;
  /** Absent where no link lies between the two stores. */
  farEnd?(isGateway: boolean): FarEnd | undefined;
  /** Runs a shell script there. Returns its output, or nothing if the machine offers no shell. */
  runScript(script: string): Promise<string | undefined>;
  /** The settings that its Nix starts with, if they can be found out. */
  nixConfig(): Promise<NixConfig | undefined>;
  /** What its Nix prints for `--version`, since the serve protocol does not say. */
  askVersion?(): Promise<string>;
  /** Ends the logins, also for other routes that share them. */
  close(): void;
}

/** What all routes to one machine share. */
export class HostConnections {
  readonly logins: LoginCache;
  readonly shell: RemoteShell;
  readonly detaching: Refusals;
  readonly closed = new AbortController();
  /** Set once a route has led to this host itself, where commands need no login. */
  local: CommandRunner | undefined;

  constructor(clock: Clock) {
    this.logins = new LoginCache(clock);
    this.shell = new RemoteShell(clock);
    this.detaching = new Refusals(clock);
  }

  /** A way to run commands there without logging in again, if there is one. */
  openRunner(): CommandRunner | undefined {
    return this.local ?? this.logins.open();
  }
}

/**
 * Two machines with the same key lead to the same store and share their health, whoever named them.
 */
export function routeKey(
  { uri, address, supportedFeatures, mandatoryFeatures }: Machine,
  nix: LocalNix,
): string {
  if (address.kind === "ssh" && !isLocalhost(address))
    return JSON.stringify([uri, address, pick(nix.env, SSH_VARIABLES)]);
  return JSON.stringify([uri, supportedFeatures, mandatoryFeatures, nixKey(nix)]);
}

/** The part of an environment that commonly changes how ssh logs in. */
export function sshVariables(env: Environment): Environment {
  return Object.fromEntries(pick(env, SSH_VARIABLES));
}

/** The same for every URI that leads to one store by one host name, whatever the protocol. */
export function storeKey({ uri, address }: Machine): string {
  if (address.kind !== "ssh") return uri;
  return `${address.host}:${address.port ?? 22}${address.remoteStore ?? ""}`;
}

/** What about a `LocalNix` commonly changes where a route leads. */
export function nixKey({ daemon, env }: LocalNix): string {
  return JSON.stringify([daemon, pick(env, SSH_VARIABLES), pick(env, NIX_VARIABLES)]);
}

export function routeTo(
  machine: Machine,
  nix: LocalNix,
  settings: Settings,
  host = new HostConnections(settings.clock),
): Route {
  const { uri: peer, address } = machine;
  const options = { peer, stallMs: settings.stallMs, clock: settings.clock };
  if (address.kind === "ssh") {
    const { clock, connectTimeoutMs, deadAfterMs } = settings;
    const ssh = { clock, connectTimeoutMs, deadAfterMs, env: nix.env };
    const runner = isLocalhost(address)
      ? localRunner(nix.env)
      : host.logins.configured(address, ssh);
    if (isLocalhost(address)) host.local = runner;
    // A URI that has the parameter has decided the matter.
    const compressed = /[?&]compress=/.test(peer)
      ? undefined
      : host.logins.configured({ ...address, compress: true }, ssh);
    return routeOver(runner, host, address, options, compressed);
  }

  const features = [...machine.supportedFeatures, ...machine.mandatoryFeatures].join(" ");
  const builder = withSettings(nix, features ? { "system-features": features } : {});
  const runner = localRunner(nix.env);
  host.local = runner;
  return {
    via: runner.client,
    open: () => openLocalStore(builder, address.store, options),
    runScript: (script) => host.shell.run(runner, script),
    async nixConfig() {
      const own =
        "cores" in builder.settings ? builder.settings : await askNixConfig(this, nix.daemon);
      return own && { ...own, "max-jobs": "1" };
    },
    close() {},
  };
}

/**
 * For a provisioned machine, whose keys are all named and which nobody's ssh configuration knows.
 */
export function pinnedRouteTo(
  { uri: peer, address }: Machine,
  settings: Settings,
  host = new HostConnections(settings.clock),
): Route {
  if (address.kind !== "ssh") throw new Error(`${peer} has no SSH address`);
  return routeOver(host.logins.direct(address, settings), host, address, {
    peer,
    stallMs: settings.stallMs,
    clock: settings.clock,
  });
}

function localRunner(env: Environment): CommandRunner {
  return {
    client: "a local process",
    run: (command, greet) => startLocalNix(["/bin/sh", "-c", command], env, greet),
  };
}

function routeOver(
  runner: CommandRunner,
  host: HostConnections,
  address: SshAddress,
  options: ConnectionOptions,
  compressed?: CommandRunner,
): Route {
  const command = remoteCommand(address);
  const detached = { ...options, runner, leaseMs: LEASE_MS, closed: host.closed.signal };
  const explain = (error: Error): never => {
    if (isLocalhost(address)) throw error;
    const login = `SSH to ${address.host} as local user ${localUser()}`;
    throw new Error(`${error.message} [${login}]`, { cause: error });
  };
  return {
    get via(): string {
      return runner.client;
    },
    open: () => runner.run(command, (channel) => greet(channel, address, options)).catch(explain),
    async openDetached() {
      // A service manager kills the processes on this host together with the scheduler.
      if (isLocalhost(address) || !host.shell.refusals.mayAsk || !host.detaching.mayAsk) return;
      if (!startsPlainNix(address) || (await runner.isExclusive?.())) return;
      const start = async (channel: Channel): Promise<Store | undefined> => {
        const pipes = new DetachedPipes(detached);
        if (!(await pipes.start(channel, command))) return undefined;
        // The login shell may find a program that /bin/sh does not, as by an alias.
        const store = await greet(pipes, address, options, channel).catch((error) =>
          pipes.exitCode() === NOT_FOUND ? undefined : Promise.reject(error),
        );
        pipes.endGreeting();
        return store;
      };
      const store = await runner.run("/bin/sh", start).catch(explain);
      host.detaching.note(!store);
      return store;
    },
    farEnd(isGateway) {
      const openCompressed = async (): Promise<Store | undefined> =>
        (await runner.mayCompress?.())
          ? compressed?.run(command, (channel) => greet(channel, address, options))
          : undefined;
      const deps = { ...options, runner, address, shell: host.shell, isGateway, openCompressed };
      return isLocalhost(address) ? undefined : farEndOf(deps);
    },
    replay: (session) => greet(new DetachedPipes(detached, session), address, options),
    runScript: (script) => host.shell.run(runner, script),
    nixConfig() {
      return askNixConfig(this, address.remoteProgram ?? "nix-daemon");
    },
    askVersion: () =>
      runner.run(
        `${address.remoteProgram ?? "nix-store"} --version`,
        async ({ stdin, stdout, stderr }) => {
          stdin.on("error", () => {}).end();
          stderr.resume();
          return (await waitAtMost(options.clock, options.stallMs, text(stdout))) ?? "";
        },
      ),
    close: () => host.logins.close(),
  };
}

/**
 * Asks the `nix` beside `daemon`. Any other program than a plain `nix-daemon` may start Nix with
 * settings of its own.
 */
async function askNixConfig(route: Route, daemon: string): Promise<NixConfig | undefined> {
  if (!/^(\S*\/)?nix-daemon$/.test(daemon)) return undefined;
  const nix = daemon.replace(/-daemon$/, "");
  const output = await route.runScript(`${nix} ${SHOW_CONFIG.join(" ")} </dev/null 2>&1`);
  const settings = parseShownConfig(output ?? "");
  return "cores" in settings ? settings : undefined;
}

function greet(
  pipes: Channel,
  { protocol }: SshAddress,
  options: ConnectionOptions,
  channel = pipes,
): Promise<Store> {
  const connection = new Connection(pipes, {
    ...options,
    stallMs: Math.max(options.stallMs, channel.statedTimeoutMs ?? 0),
  });
  connection.reusable = !channel.singleUse;
  return (protocol === "serve" ? ServeStore : WorkerStore).open(connection);
}

/** As in Nix, only this exact spelling skips ssh. */
export function isLocalhost({ host, user, port }: SshAddress): boolean {
  return host === "localhost" && user === undefined && port === undefined;
}

/** `remote-program` is shell text, as it is to Nix. */
function remoteCommand({ protocol, remoteProgram, remoteStore }: SshAddress): string {
  const [program, flags] =
    protocol === "serve" ? ["nix-store", "--serve --write"] : ["nix-daemon", "--stdio"];
  return [
    remoteProgram ?? program,
    flags,
    ...(remoteStore ? ["--store", quote(remoteStore)] : []),
  ].join(" ");
}

function pick(env: Environment, names: RegExp): [string, string | undefined][] {
  return Object.entries(env)
    .filter(([name]) => names.test(name))
    .sort();
}

export function localUser(): string {
  try {
    return userInfo().username;
  } catch {
    return String(process.getuid?.());
  }
}
