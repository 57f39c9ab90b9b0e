import { createHash } from "node:crypto";
import {
  type BasicDerivation,
  type BuildOptions,
  type BuildResult,
  encodeDerivation,
  type StorePath,
} from "../nix/index.ts";
import {
  type BuilderSet,
  type BuildSubscriber,
  type Client,
  needsOf,
  type Outcome,
  type Scheduler,
  type StoreDirectories,
} from "../scheduler/index.ts";
import { SharedBuild } from "./shared-build.ts";
import type { GatewayStore } from "./store.ts";

export interface Order {
  readonly drvPath: StorePath;
  readonly derivation: BasicDerivation;
  readonly options: BuildOptions;
}

export interface GatewayDeps {
  readonly scheduler: Scheduler;
  readonly store: GatewayStore;
  /** This host's own store. */
  readonly hostStore: StoreDirectories;
  machineSet(): BuilderSet;
  /** Whether builders should try their substituters. */
  substitute(): boolean;
}

/** Turns clients' orders into builds of the scheduler, one for each derivation however many ask. */
export class Builds {
  readonly #running = new Map<string, SharedBuild>();

  constructor(readonly deps: GatewayDeps) {}

  /** The caller must be holding the order's inputs and outputs. */
  async run(
    order: Order,
    client: Client,
    subscriber: BuildSubscriber,
    signal: AbortSignal,
  ): Promise<BuildResult> {
    const { drvPath, derivation } = order;
    const known = derivation.outputs.flatMap(({ path }) => path ?? []);
    const valid = await this.deps.store.valid(known, signal);
    if (valid.size === derivation.outputs.length)
      return { status: "AlreadyValid", message: "", outputs: new Map() };

    // The path alone is only the client's word for what it has sent.
    const key = createHash("sha256")
      .update(drvPath)
      .update(encodeDerivation(derivation))
      .digest("hex");
    const running = this.#running.get(key);
    const build = running && !running.cancelled ? running : this.#start(key, order, client);
    const outcome = await build.join(subscriber, signal);
    return {
      ...outcome,
      message: outcome.message && `drover: build of '${drvPath}' ${outcome.message}`,
    };
  }

  #start(key: string, order: Order, client: Client): SharedBuild {
    const build = new SharedBuild((subscriber, signal) =>
      this.#schedule(order, client, subscriber, signal),
    );
    const forget = (): unknown => this.#running.get(key) === build && this.#running.delete(key);
    this.#running.set(key, build);
    build.outcome.then(forget, forget);
    return build;
  }

  async #schedule(
    { drvPath, derivation, options }: Order,
    client: Client,
    subscriber: BuildSubscriber,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { scheduler, store, hostStore: forbiddenStore } = this.deps;
    const [{ home }, machineSet, needs] = [store, this.deps.machineSet(), needsOf(derivation)];
    // Left to the queue, a made-up system would become a label in the metrics.
    if (scheduler.availability(machineSet, needs).fitting.length === 0) {
      return {
        result: "error",
        status: "MiscFailure",
        message: `failed: ${scheduler.explain(machineSet, needs)}`,
        outputs: new Map(),
      };
    }
    const job = home
      .closure(derivation.inputs, signal)
      .then((closure) => ({ derivation, inputs: closure.map(({ path }) => path) }));
    const request = {
      drvPath,
      needs,
      job,
      home,
      machineSet,
      client,
      options,
      subscriber,
      forbiddenStore,
      signal,
    };
    const outcome = await scheduler.run({
      ...request,
      inTransit: true,
      substitute: this.deps.substitute(),
    });
    const outputs = await home.infos(
      [...outcome.outputs.values()].map(({ path }) => path),
      signal,
    );
    store.grew(outputs.reduce((sum, { narSize }) => sum + narSize, 0));
    return outcome;
  }
}
