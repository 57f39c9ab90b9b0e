import { createHash } from "node:crypto";
import type { OutputPaths, StepBuilder, StepOptions, StepRequest } from "../graph/index.ts";
import type { Needs } from "../machines/index.ts";
import {
  type BasicDerivation,
  encodeDerivation,
  isImpure,
  type PathInfo,
  type Rejoin,
  realisationId,
  type StorePath,
  type WireReader,
} from "../nix/index.ts";
import type { Refusal } from "../scheduler/index.ts";
import {
  type BuilderEntry,
  type BuildSubscriber,
  type BuildTask,
  type Client,
  needsOf,
  type Outcome,
  type Reservation,
} from "../scheduler/index.ts";
import { closureOf } from "../stores/index.ts";
import type { Timer } from "../time/index.ts";
import type { GatewayDeps } from "./gateway-deps.ts";
import { tightest } from "./limits.ts";
import { SharedBuild } from "./shared-build.ts";
import { UnsavedOutputs } from "./unsaved-outputs.ts";

/** A step of a graph, or one BuildDerivation request. */
export interface DerivationRequest extends StepRequest {
  /** Set once the request of an untrusted client has been checked. */
  readonly untrusted?: boolean;
  /** Set if the client may come back for it after a lost link. */
  readonly rejoin?: Rejoin | undefined;
}

/** Owns the gateway's builds. There is one for each derivation, however many ask for it. */
export class SharedBuilds implements StepBuilder {
  readonly #builds = new Map<string, SharedBuild>();
  readonly #paths: UnsavedOutputs;
  /** The ways to stop following builds for clients that may come back. */
  readonly #awaited = new Map<string, AbortController>();

  constructor(readonly deps: GatewayDeps) {
    this.#paths = new UnsavedOutputs(deps.store.paths);
  }

  problemWith(needs: Needs): string | undefined {
    const { scheduler } = this.deps;
    const machineSet = this.deps.machineSet();
    const { fitting } = scheduler.availability(machineSet, needs);
    return fitting.length === 0 ? scheduler.explain(machineSet, needs) : undefined;
  }

  recordRefusal(refusal: Refusal): void {
    this.deps.scheduler.recordRefusal(refusal);
  }

  reviewBackground(): void {
    this.deps.scheduler.reviewBackground();
  }

  reserve(needs: Needs, entry?: BuilderEntry): Reservation {
    const { scheduler, store } = this.deps;
    const machineSet = this.deps.machineSet();
    const kept = entry ?? scheduler.availability(machineSet, needs).free;
    return scheduler.reserve({ machineSet, scope: store.scope }, needs, kept);
  }

  bump(task: BuildTask, serial: number): void {
    this.deps.scheduler.bump([task], serial);
  }

  /** The caller holds the request's inputs and outputs. Only the step of a graph has `options`. */
  async startStep(
    request: DerivationRequest,
    client: Client,
    options: StepOptions | undefined,
    signal: AbortSignal,
  ): Promise<SharedBuild | OutputPaths> {
    const { drvPath, derivation, unresolvedHash } = request;
    const saves: Promise<void>[] = [];
    const infos = (paths: readonly StorePath[]): Promise<PathInfo[]> => {
      saves.push(...this.#paths.savesOf(paths));
      return this.#paths.infos(paths, signal);
    };
    const knownInfo = (path: StorePath): PathInfo | undefined =>
      this.#paths.has(path) ? undefined : this.deps.store.paths.knownInfo(path);
    const closure = await closureOf({ infos, knownInfo }, derivation.inputs, signal);
    const inputs = closure.map(({ path }) => path).sort();
    // The path alone is only the client's word for what it has sent. Graphs list direct inputs and
    // `--builders` lists their closure, so the closure stands for both.
    const key = createHash("sha256")
      .update(drvPath)
      .update(encodeDerivation({ ...derivation, inputs }))
      .digest("hex");
    const existing =
      this.#running(key) ?? (await this.validOutputs(derivation, signal)) ?? this.#running(key);
    if (existing) {
      options?.reservation.cancel();
      if (options && "task" in existing) this.deps.scheduler.raisePriority(existing.task, options);
      return existing;
    }

    const needs = needsOf(derivation);
    // Left to the queue, a made-up system would become a label in the metrics.
    const reason = this.problemWith(needs);
    if (reason) this.recordRefusal({ drvPath, needs, client: client.name, reason });
    if (reason) throw new Error(reason);
    const limits = tightest(this.deps.settings().limits, request.limits);
    const substitute = this.deps.substitute() || (!!options && this.#hasCachedInput(closure));
    const single = request.untrusted ? "untrusted-request" : "trusted-request";
    const origin = options ? "graph" : single;
    const build = new SharedBuild(
      this.deps,
      {
        drvPath,
        derivation,
        unresolvedHash,
        inputs,
        needs,
        limits,
        substitute,
        client: client.name,
        origin,
      },
      { client, machineSet: this.deps.machineSet() },
      { source: this.#paths, saved: Promise.all(saves) },
      options,
    );
    this.#builds.set(key, build);
    void build.task.outcome.then(() => this.#builds.get(key) === build && this.#builds.delete(key));
    return build;
  }

  /**
   * Follows a build for a client that says when it cancels. After a mere hang-up the build goes on
   * for the grace period, or until the same client follows it again with the same token.
   */
  async followUntilGivenUp(
    { task }: SharedBuild,
    { client, token }: { readonly client: string; readonly token: string },
    { reader, cancelled }: { readonly reader: WireReader; readonly cancelled: AbortSignal },
    subscriber: BuildSubscriber,
  ): Promise<Outcome> {
    const { scheduler, store, settings } = this.deps;
    const key = `${client} ${token} ${task.spec.drvPath}`;
    const following = new AbortController();
    const giveUp = (): void => following.abort(new Error("the client went away"));
    const { inputs, derivation } = task.spec;
    const paths = [...inputs, ...derivation.outputs.flatMap(({ path }) => path ?? [])];
    store.holdUntil(following.signal).add(paths).catch(giveUp);
    const outcome = task.follow(following.signal, subscriber, { client });
    this.#awaited.get(key)?.abort(new Error("the client has come back on another connection"));
    this.#awaited.set(key, following);
    let timer: Timer | undefined;
    const startGracePeriod = (): void => {
      if (reader.received > reader.consumed) giveUp();
      timer = scheduler.clock.after(settings().gracePeriod, giveUp);
    };
    if (cancelled.aborted) startGracePeriod();
    cancelled.addEventListener("abort", startGracePeriod);
    return outcome.finally(() => {
      cancelled.removeEventListener("abort", startGracePeriod);
      timer?.cancel();
      if (this.#awaited.get(key) === following) this.#awaited.delete(key);
      giveUp();
    });
  }

  /** The outputs, if the store has them all. */
  async validOutputs(
    derivation: BasicDerivation,
    signal: AbortSignal,
  ): Promise<OutputPaths | undefined> {
    const { store } = this.deps;
    if (isImpure(derivation)) return undefined;
    const outputs = new Map<string, StorePath>();
    for (const { name, path: declared } of derivation.outputs) {
      const path = declared ?? store.realisations.get(realisationId(derivation, name));
      if (!path) return undefined;
      outputs.set(name, path);
    }
    const valid = await store.validPaths([...outputs.values()], signal);
    return [...outputs.values()].every((path) => valid.has(path)) ? outputs : undefined;
  }

  #running(key: string): SharedBuild | undefined {
    const build = this.#builds.get(key);
    return build?.task.signal.aborted ? undefined : build;
  }

  /** An input with somebody else's signature has come from a cache, which builders may have too. */
  #hasCachedInput(inputs: readonly PathInfo[]): boolean {
    const { store, settings } = this.deps;
    const own = `${store.options.secretKey()?.name}:`;
    const cached = ({ signatures }: PathInfo): boolean =>
      signatures.some((signature) => !signature.startsWith(own));
    return settings().buildersSubstitute && (this.deps.hasPublicCache?.() || inputs.some(cached));
  }
}
