import type { RelayConnection } from "../relay/index.ts";
import { Client, DEFAULT_SHARES, printable } from "../scheduler/index.ts";
import { type GatewayDeps, SharedBuilds } from "./builds.ts";
import { GatewaySession } from "./gateway-session.ts";
import { speakServe } from "./serve-server.ts";
import { WorkerServer } from "./worker-server.ts";

/** Names become labels in the metrics. "local" stands for the hooks. */
export const CLIENT_NAME = /^(?!local$)[\w.@-]{1,64}$/;
const MAX_CLIENTS = 1000;

export interface GatewayOptions {
  readonly shares: Readonly<Record<string, number>>;
  /** In milliseconds. Zero for none. */
  readonly buildTimeout: number;
}

/** Offers the scheduler to stock Nix as a remote builder. */
export class GatewayServer {
  readonly #builds: SharedBuilds;
  readonly #clients = new Map<string, Client>();

  constructor(
    readonly deps: GatewayDeps,
    readonly options: () => GatewayOptions,
  ) {
    this.#builds = new SharedBuilds(deps);
  }

  /** The relay's hello names the protocol and the client. Nothing else of it is used. */
  async serve(relay: RelayConnection): Promise<void> {
    try {
      const [, protocol, name = ""] = /^(\w+) (.*)$/s.exec(relay.hello.name) ?? [];
      const { scheduler, store } = this.deps;
      const session = new GatewaySession(relay, this.#client(name), store, this.#builds, {
        timeoutSeconds: Math.ceil(this.options().buildTimeout / 1000),
        stallMs: scheduler.settings.stallMs,
      });
      store.paths.sessions.warm();
      await (protocol === "serve" ? speakServe(session) : new WorkerServer(session).speak());
      relay.exit(0);
    } catch (error) {
      void relay.write(2, Buffer.from(`error: drover: ${printable((error as Error).message)}\n`));
      relay.exit(1);
    }
  }

  #client(name: string): Client {
    if (!CLIENT_NAME.test(name))
      throw new Error('a client\'s name is up to 64 letters, digits and ._@-, and not "local"');
    if (!this.#clients.has(name) && this.#clients.size >= MAX_CLIENTS)
      throw new Error(`there are more than ${MAX_CLIENTS} clients`);
    const { shares } = this.options();
    const client = this.#clients.get(name) ?? new Client(name);
    client.shares = (Object.hasOwn(shares, name) && shares[name]) || DEFAULT_SHARES;
    this.#clients.set(name, client);
    return client;
  }
}
