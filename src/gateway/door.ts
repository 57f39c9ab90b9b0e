import type { Caller } from "../relay/index.ts";
import { Client, DEFAULT_SHARES, printable } from "../scheduler/index.ts";
import { Builds, type Surroundings } from "./builds.ts";
import { speakServe } from "./serve-server.ts";
import { Visit } from "./visit.ts";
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
export class GatewayDoor {
  readonly #builds: Builds;
  readonly #clients = new Map<string, Client>();

  constructor(
    readonly around: Surroundings,
    readonly options: () => GatewayOptions,
  ) {
    this.#builds = new Builds(around);
  }

  /** The caller's greeting names the protocol and the client. Nothing else of it is used. */
  async serve(caller: Caller): Promise<void> {
    try {
      const [, protocol, name = ""] = /^(\w+) (.*)$/s.exec(caller.hello.name) ?? [];
      const { scheduler, store } = this.around;
      const visit = new Visit(caller, this.#client(name), store, this.#builds, {
        timeoutSeconds: Math.ceil(this.options().buildTimeout / 1000),
        stallMs: scheduler.settings.stallMs,
      });
      store.home.sessions.warm();
      await (protocol === "serve" ? speakServe(visit) : new WorkerServer(visit).speak());
      caller.exit(0);
    } catch (error) {
      void caller.write(2, Buffer.from(`error: drover: ${printable((error as Error).message)}\n`));
      caller.exit(1);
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
