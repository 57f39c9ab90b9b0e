import { once } from "node:events";
import type {
  GraphFollower,
  GraphOptions,
  Graphs,
  OutputPaths,
  Report,
  TargetResult,
} from "../graph/index.ts";
import { NO_HASH } from "../graph/index.ts";
import type {
  BuildOptions,
  BuildResult,
  DerivedPath,
  PathInfo,
  StorePath,
  WireReader,
  WorkerRequest,
} from "../nix/index.ts";
import { Verbosity } from "../nix/index.ts";
import { type RelayConnection, UNTRUSTED_GATEWAY } from "../relay/index.ts";
import {
  type BuildSubscriber,
  CancelledByOperator,
  type Client,
  outcomeOfError,
  printable,
} from "../scheduler/index.ts";
import { closureOf, type Hold, isOwnProbePath } from "../stores/index.ts";
import { waitAtMost } from "../time/index.ts";
import { ClientLink } from "./client-link.ts";
import { ClientRealisations, type UnhashedTargets } from "./client-realisations.ts";
import type { GatewayDeps } from "./gateway-deps.ts";
import { tightest } from "./limits.ts";
import type { DerivationRequest, SharedBuilds } from "./shared-builds.ts";
import type { GatewayStore } from "./store.ts";
import { checkUntrustedRequest } from "./untrusted-request.ts";
import { Uploads } from "./uploads.ts";

const LINGER_MS = 2000;

/** Over the serve protocol, Nix adds the end of the log to an error message by itself. */
type ErrorStyle = "plain" | "with-log-tail";

/**
 * One client's connection, and all that it can do, whichever protocol it speaks. What it names is
 * kept until it leaves.
 */
export class GatewaySession {
  readonly link: ClientLink;
  readonly reader: WireReader;
  readonly store: GatewayStore;
  readonly uploads: Uploads = new Uploads(this);
  readonly realisations: ClientRealisations = new ClientRealisations(this);
  /** Whether the client's word is taken for the contents of paths. */
  readonly trusted: boolean;
  readonly #hold: Hold;
  #toldOfUploads = false;
  /** Nix cancels a build by closing its end. */
  readonly #hungUp = new AbortController();

  constructor(
    readonly relay: RelayConnection,
    readonly client: Client,
    /** From the command line of its connection. */
    readonly options: GraphOptions,
    readonly deps: GatewayDeps,
    readonly builds: SharedBuilds,
    readonly graphs: Graphs,
    readonly unhashed: UnhashedTargets,
  ) {
    this.link = new ClientLink(relay);
    this.reader = this.link.reader;
    this.store = deps.store;
    this.trusted = relay.hello.service !== UNTRUSTED_GATEWAY;
    this.#hold = deps.store.holdUntil(relay.gone);
    for (const event of ["end", "close"])
      relay.input.on(event, () => this.#hungUp.abort(new Error("the client went away")));
  }

  /** Returns once the client has hung up, or has had a moment to. */
  async discardInput(): Promise<void> {
    const { signal } = this.#hungUp;
    this.reader.abort(new Error("the conversation is over"));
    if (!signal.aborted)
      await waitAtMost(this.store.options.clock, LINGER_MS, once(signal, "abort"));
  }

  async keep(paths: readonly StorePath[]): Promise<void> {
    if (paths.some(isOwnProbePath))
      throw new Error("this builder is the gateway of the very scheduler that is asking");
    this.link.noteHeld(paths.filter((path) => !this.#hold.paths.has(path)));
    await this.#hold.add(paths);
  }

  /** With `substitute`, the store first fetches what it can from this host's substituters. */
  async valid(paths: readonly StorePath[], substitute = false): Promise<StorePath[]> {
    await this.keep(paths);
    const valid = await this.store.validPaths(paths, this.relay.gone);
    const missing = substitute ? paths.filter((path) => !valid.has(path)) : [];
    return [
      ...valid,
      ...(missing.length > 0 ? await this.store.substitute(missing, this.relay.gone) : []),
    ];
  }

  async infos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    await this.keep(paths);
    return this.store.infos(paths, this.relay.gone);
  }

  /** Like `infos`, with the paths that only the farm's own caches still have. */
  async servedInfos(paths: readonly StorePath[]): Promise<PathInfo[]> {
    const infos = await this.infos(paths);
    const stored = new Set(infos.map(({ path }) => path));
    for (const path of paths) {
      const cached = stored.has(path)
        ? undefined
        : await this.store.ownCaches.find(path, this.relay.gone);
      if (cached) infos.push(cached.info);
    }
    return infos;
  }

  /** With `includeOutputs`, it also has the closures of the valid outputs of each .drv in it. */
  async closure(paths: readonly StorePath[], includeOutputs = false): Promise<StorePath[]> {
    await this.keep(paths);
    const infos = await closureOf(this.store.paths, paths, this.relay.gone);
    const closure = infos.map(({ path }) => path);
    if (!includeOutputs) return closure;
    const outputs = closure
      .filter((path) => path.endsWith(".drv"))
      .flatMap((drvPath) =>
        this.store.readDerivation(drvPath).outputs.flatMap(({ path }) => path ?? []),
      );
    return this.closure([...paths, ...(await this.valid(outputs))]);
  }

  /** Throws before anything is read if the path is not valid. */
  async narOf(path: StorePath): Promise<AsyncIterable<Buffer>> {
    const { paths, ownCaches } = this.store;
    const { gone } = this.relay;
    const [info] = await this.infos([path]);
    const cached = info ? undefined : await ownCaches.find(path, gone);
    const chunks = info
      ? paths.verifiedNar(info, gone, paths.clientSessions)
      : cached?.store.verifiedNar(cached.info, gone);
    if (!chunks) throw new Error(`path '${path}' is not valid`);
    // Once a NAR has begun, neither protocol can report an error. A small one is now verified.
    const first = await chunks.next();
    return (async function* () {
      if (!first.done) yield first.value;
      yield* chunks;
    })();
  }

  /** Passes a request on to the store's own Nix. */
  ask<T>(request: WorkerRequest<T>): Promise<T> {
    return this.store.paths.use(this.relay.gone, (store) => store.perform(request));
  }

  /**
   * Like `ask`, for a request that reaches the substituters. A build that follows warns of them.
   */
  askSubstituters<T>(request: WorkerRequest<T>): Promise<T> {
    return this.store.withSubstituters(
      this.relay.gone,
      () => {},
      (store, event) => store.perform(request, { event }),
    );
  }

  /** Aborted when the client cancels its build. */
  get cancelled(): AbortSignal {
    return this.#hungUp.signal;
  }

  requireTrust(action: string): void {
    if (!this.trusted) throw new Error(notPrivileged(action));
  }

  /** Builds one derivation whose inputs the client has sent. */
  async build(
    sent: DerivationRequest,
    subscriber: BuildSubscriber,
    style: ErrorStyle,
  ): Promise<BuildResult> {
    const { inputs, outputs } = sent.derivation;
    await this.keep([...inputs, ...outputs.flatMap(({ path }) => path ?? [])]);
    const checked = this.trusted ? sent : await checkUntrustedRequest(this.uploads, sent);
    const request = { ...checked, limits: tightest(sent.limits, this.options.limits) };
    const result = await this.#follow(request, subscriber, style).catch((error: Error) =>
      this.#hungUp.signal.aborted ? Promise.reject(error) : outcomeOfError(error, false),
    );
    const paths = [...result.outputs.values()].map(({ path }) => path);
    await this.#give(paths, [], subscriber);
    const message = result.message && `drover: build of '${sent.drvPath}' ${result.message}`;
    return { ...result, message };
  }

  /** Builds the targets and all that they need. It returns what `targetResults` does. */
  async buildGraph(
    targets: readonly DerivedPath[],
    follower: GraphFollower,
    limits?: BuildOptions,
  ): Promise<Map<string, TargetResult>> {
    const options = { ...this.options, limits: tightest(limits, this.options.limits) };
    await this.keep(targets.map(({ path }) => path));
    const earlierId = Number(this.link.earlier.graph) || undefined;
    const graph = this.graphs.start(targets, this.client, options, earlierId);
    this.link.note({ request: { graph: graph.id } });
    const results = await graph.follow(follower, this.#hungUp.signal).catch((error: Error) => {
      throw error instanceof CancelledByOperator ? new Error(`the graph ${error.message}`) : error;
    });
    const outputs = [...results.values()].flatMap((result) => [...result.outputs]);
    const realisations = outputs.flatMap(([id, path]) =>
      id.startsWith(NO_HASH) ? [] : { id, path },
    );
    await this.#give(
      outputs.map(([, path]) => path),
      realisations,
      follower,
    );
    for (const { path, outputs } of targets) if (outputs) this.unhashed.add(path);
    return results;
  }

  /** Every output that a client is given goes to the caches, whoever built it and whenever. */
  async #give(
    paths: readonly StorePath[],
    realisations: readonly { id: string; path: StorePath }[],
    listener: { report: Report },
  ): Promise<void> {
    await this.keep(paths);
    await this.deps.publish?.({ paths, realisations, client: this.client.name }, this.store.paths);
    if (paths.length === 0 || this.#toldOfUploads) return;
    for (const problem of this.deps.uploadProblems(this.client.name)) {
      this.#toldOfUploads = true;
      const msg = printable(`warning: drover: ${problem}`);
      listener.report({ action: "msg", level: Verbosity.Warn, msg });
    }
  }

  async #follow(
    request: DerivationRequest,
    subscriber: BuildSubscriber,
    style: ErrorStyle,
  ): Promise<BuildResult> {
    const { builds, client } = this;
    const { signal } = this.#hungUp;
    const build =
      (await builds.validOutputs(request.derivation, signal)) ??
      (await builds.startStep(request, client, undefined, signal));
    if (!("task" in build)) return alreadyValid(build);
    const follower = { client: client.name };
    const outcome = await (request.rejoin
      ? builds.followUntilGivenUp(build, { ...follower, ...request.rejoin }, this, subscriber)
      : build.task.follow(signal, subscriber, follower));
    // Both can happen only to a build that somebody else has started.
    if (build.inputLost || build.wasCutShort(outcome, request.limits))
      return this.#follow(request, subscriber, style);
    const message = style === "plain" ? outcome.message : build.tail.appendTo(outcome.message);
    return { ...outcome, message };
  }
}

export function notPrivileged(action: string): string {
  return `you are not privileged to ${action}. That needs a key whose command lacks --untrusted`;
}

function alreadyValid(paths: OutputPaths): BuildResult {
  const outputs = new Map([...paths].map(([name, path]) => [name, { path, signatures: [] }]));
  return { status: "AlreadyValid", message: "", outputs };
}
