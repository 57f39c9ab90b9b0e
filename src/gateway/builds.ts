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
  type BuildTask,
  type Client,
  closureOf,
  needsOf,
  type Outcome,
  outcomeOfError,
  type Scheduler,
  type StoreDirectories,
} from "../scheduler/index.ts";
import type { GatewayStore } from "./store.ts";

/** A client that joins a build late gets this much of the start of its log. */
const REPLAY_BYTES = 4 * 1024 * 1024;

/** One BuildDerivation request. */
export interface DerivationRequest {
  readonly drvPath: StorePath;
  readonly derivation: BasicDerivation;
  readonly limits: BuildOptions;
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

/** Owns the gateway's tasks. There is one for each derivation, however many clients ask for it. */
export class SharedBuilds {
  readonly #tasks = new Map<string, BuildTask>();

  constructor(readonly deps: GatewayDeps) {}

  /** The caller must keep the request's inputs and outputs from being collected. */
  async run(
    request: DerivationRequest,
    client: Client,
    subscriber: BuildSubscriber,
    signal: AbortSignal,
  ): Promise<BuildResult> {
    const { drvPath, derivation } = request;
    const { paths } = this.deps.store;
    const known = derivation.outputs.flatMap(({ path }) => path ?? []);
    if ((await paths.validPaths(known, signal)).size === derivation.outputs.length) {
      return { status: "AlreadyValid", message: "", outputs: new Map() };
    }
    const outcome = await this.#follow(request, client, subscriber, signal).catch((error) =>
      signal.aborted ? Promise.reject(error) : outcomeOfError(error, false),
    );
    const message = outcome.message && `drover: build of '${drvPath}' ${outcome.message}`;
    return { ...outcome, message };
  }

  async #follow(
    request: DerivationRequest,
    client: Client,
    subscriber: BuildSubscriber,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { drvPath, derivation } = request;
    const closure = await closureOf(this.deps.store.paths, derivation.inputs, signal);
    // The path alone is only the client's word for what it has sent.
    const key = createHash("sha256")
      .update(drvPath)
      .update(encodeDerivation(derivation))
      .digest("hex");
    const running = this.#tasks.get(key);
    if (running && !running.signal.aborted) return running.follow(subscriber, signal);

    const task = this.#submit(
      request,
      closure.map(({ path }) => path),
      client,
    );
    this.#tasks.set(key, task);
    void task.outcome.then(() => this.#tasks.get(key) === task && this.#tasks.delete(key));
    return task.follow(subscriber, signal);
  }

  #submit(request: DerivationRequest, inputs: readonly StorePath[], client: Client): BuildTask {
    const { scheduler, store, hostStore: forbiddenStore } = this.deps;
    const machineSet = this.deps.machineSet();
    const needs = needsOf(request.derivation);
    // Left to the queue, a made-up system would become a label in the metrics.
    if (scheduler.availability(machineSet, needs).fitting.length === 0) {
      throw new Error(scheduler.explain(machineSet, needs));
    }
    const substitute = this.deps.substitute();
    const spec = { ...request, inputs, needs, substitute, client: client.name };
    const { paths, scope } = store;
    const context = { client, machineSet, inputs: paths, outputs: store, scope, forbiddenStore };
    return scheduler.submit(spec, context, { replayBytes: REPLAY_BYTES });
  }
}
