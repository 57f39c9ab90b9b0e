import { userInfo } from "node:os";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "shlex";
import type { Machine, SshAddress } from "../../machines/index.ts";
import { Connection, type ConnectionOptions, ServeStore, type Store, WorkerStore } from "../../nix/index.ts";
import {
  AutoTransport,
  type Channel,
  directTransport,
  type Environment,
  spawnChannel,
  type Transport,
} from "../../ssh/index.ts";
import type { Settings } from "../settings.ts";
import { type LocalNix, openLocalStore } from "./local-nix.ts";

const SSH_VARIABLES = /^(PATH|HOME|SSH_AUTH_SOCK|KRB5CCNAME|NIX_SSHOPTS)$/;
const NIX_VARIABLES = /^(PATH|HOME|TMPDIR|NIX_.*)$/;

/** The way to one machine's store. */
export interface Route {
  /** How the machine is reached, in words. */
  readonly via: string;
  /** Starts Nix there. */
  open(): Promise<Store>;
  /** What its Nix prints for `--version`, since the serve protocol does not say. */
  askVersion?(): Promise<string>;
  close(): void;
}

/** Two machines with the same key can share connections, whoever named them. */
export function routeKey({ uri, address, supportedFeatures, mandatoryFeatures }: Machine, nix: LocalNix): string {
  if (address.kind === "ssh" && !isLocalhost(address))
    return JSON.stringify([uri, address, pick(nix.env, SSH_VARIABLES)]);
  return JSON.stringify([uri, supportedFeatures, mandatoryFeatures, nixKey(nix)]);
}

/** Everything about a `LocalNix` that can change where a route leads. */
export function nixKey({ daemon, env, settings }: LocalNix): string {
  return JSON.stringify([daemon, pick(env, SSH_VARIABLES), pick(env, NIX_VARIABLES), settings]);
}

export function routeTo(machine: Machine, nix: LocalNix, settings: Settings): Route {
  const { uri: peer, address } = machine;
  const options = { peer, stallMs: settings.stallMs };
  if (address.kind === "local") {
    const features = [...machine.supportedFeatures, ...machine.mandatoryFeatures].join(" ");
    const builder = features ? { ...nix, settings: { ...nix.settings, "system-features": features } } : nix;
    return { via: "a local process", open: () => openLocalStore(builder, address.store, options), close() {} };
  }

  const transport = isLocalhost(address)
    ? shellTransport(nix.env)
    : new AutoTransport(address, { ...settings, env: nix.env });
  return routeOver(transport, address, options);
}

function shellTransport(env: Environment): Transport {
  return {
    client: "a local process",
    run: async (command, greet) => greet(spawnChannel("/bin/sh", ["-c", command], env)),
    close() {},
  };
}

/** For a provisioned machine, whose keys are all named and which nobody's ssh configuration knows. */
export function pinnedRouteTo({ uri: peer, address }: Machine, settings: Settings): Route {
  if (address.kind !== "ssh") throw new Error(`${peer} has no SSH address`);
  return routeOver(directTransport(address, settings), address, { peer, stallMs: settings.stallMs });
}

function routeOver(transport: Transport, address: SshAddress, options: ConnectionOptions): Route {
  return {
    get via(): string {
      return transport.client;
    },
    open: () =>
      transport
        .run(remoteCommand(address), (channel) => greet(channel, address, options))
        .catch((error: Error) => {
          throw isLocalhost(address)
            ? error
            : new Error(`${error.message} [SSH to ${address.host} as local user ${localUser()}]`);
        }),
    askVersion: () =>
      transport.run(`${address.remoteProgram ?? "nix-store"} --version`, ({ stdin, stdout, stderr }) => {
        stdin.on("error", () => {}).end();
        stderr.resume();
        return Promise.race([text(stdout), sleep(options.stallMs, "", { ref: false })]);
      }),
    close: () => transport.close(),
  };
}

function greet(channel: Channel, { protocol }: SshAddress, options: ConnectionOptions): Promise<Store> {
  return (protocol === "serve" ? ServeStore : WorkerStore).open(new Connection(channel, options));
}

/** As in Nix, only this exact spelling skips ssh. */
export function isLocalhost({ host, user, port }: SshAddress): boolean {
  return host === "localhost" && user === undefined && port === undefined;
}

/** `remote-program` is shell text, as it is to Nix. */
function remoteCommand({ protocol, remoteProgram, remoteStore }: SshAddress): string {
  const [program, flags] = protocol === "serve" ? ["nix-store", "--serve --write"] : ["nix-daemon", "--stdio"];
  return [remoteProgram ?? program, flags, ...(remoteStore ? ["--store", quote(remoteStore)] : [])].join(" ");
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
