import { Graphs } from "../graph/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import { commandWordsOf } from "../relay/index.ts";
import { Client, DEFAULT_SHARES, printable } from "../scheduler/index.ts";
import { UnhashedTargets } from "./client-realisations.ts";
import { answerCommand, parseCommandLine } from "./commands/answer-command.ts";
import { optionsOf, parseNixArguments } from "./commands/nix-flags.ts";
import type { GatewayDeps } from "./gateway-deps.ts";
import { GatewaySession } from "./gateway-session.ts";
import { speakServe } from "./serve-server.ts";
import { SharedBuilds } from "./shared-builds.ts";
import { speakWorker } from "./worker-server.ts";

/** Names become labels in the metrics. "local" stands for the hooks. */
export const CLIENT_NAME = /^(?!local$)[\w.@-]{1,64}$/;
const MAX_CLIENTS = 1000;

export function checkClientName(name: string): void {
  if (!CLIENT_NAME.test(name))
    throw new Error('a client\'s name is up to 64 letters, digits and ._@-, and not "local"');
}

/** Offers the scheduler to stock Nix, as a remote builder and as a remote store. */
export class GatewayServer {
  readonly graphs: Graphs;
  readonly #builds: SharedBuilds;
  readonly #unhashed: UnhashedTargets;
  readonly #clients = new Map<string, Client>();

  constructor(readonly deps: GatewayDeps) {
    const { store, settings, scheduler } = deps;
    const { durations, clock } = scheduler;
    this.#builds = new SharedBuilds(deps);
    this.#unhashed = new UnhashedTargets(store);
    this.graphs = new Graphs(
      { store, builder: this.#builds, durations, clock, settings },
      deps.onGraphEnded,
    );
  }

  /** The relay's hello names the protocol, the client, its trust and its command line. */
  async serve(relay: RelayConnection): Promise<void> {
    try {
      const [, protocol, name = ""] = /^(\w+) (.*)$/s.exec(relay.hello.name) ?? [];
      const { deps, graphs } = this;
      const words = commandWordsOf(relay.hello);
      const line = protocol === "command" ? parseCommandLine(words) : undefined;
      const session = new GatewaySession(
        relay,
        this.#client(name),
        optionsOf(line ?? parseNixArguments(words)),
        deps,
        this.#builds,
        graphs,
        this.#unhashed,
      );
      if (!line) deps.store.paths.sessions.warm();
      await session.keep(session.link.heldPaths);
      if (line) return relay.exit(await answerCommand(session, line));
      await (protocol === "serve" ? speakServe(session) : speakWorker(session));
      relay.exit(0);
    } catch (error) {
      relay.write(2, Buffer.from(`error: drover: ${printable((error as Error).message)}\n`));
      relay.exit(1);
    }
  }

  #client(name: string): Client {
    checkClientName(name);
    if (!this.#clients.has(name) && this.#clients.size >= MAX_CLIENTS)
      throw new Error(`there are more than ${MAX_CLIENTS} clients`);
    const { shares } = this.deps.settings();
    const client = this.#clients.get(name) ?? new Client(name);
    client.shares = (Object.hasOwn(shares, name) && shares[name]) || DEFAULT_SHARES;
    this.#clients.set(name, client);
    return client;
  }
}
