import { isDeepStrictEqual } from "node:util";
import type { OutputListener, OutputPaths, StepBuild, StepOptions } from "../graph/index.ts";
import type { BuildOptions } from "../nix/index.ts";
import { nixSays, withoutLogHint } from "../nix/index.ts";
import type {
  BuildContext,
  BuildSpec,
  BuildTask,
  HeldOutputs,
  Outcome,
  OutputSink,
} from "../scheduler/index.ts";
import { realisationsOf, SlotWantedError } from "../scheduler/index.ts";
import type { GatewayDeps } from "./gateway-deps.ts";
import { tightest } from "./limits.ts";
import { LogTail } from "./log-tail.ts";
import type { UnsavedOutputs } from "./unsaved-outputs.ts";

/** A client that joins a build late gets this much of the start of its log. */
const REPLAY_BYTES = 4 * 1024 * 1024;

export interface SharedBuildInputs {
  readonly source: UnsavedOutputs;
  /** Resolves once all the inputs are in the store, and rejects if one is lost on its way there. */
  readonly saved: Promise<unknown>;
}

/** One task of the gateway. It saves the outputs after the inputs. */
export class SharedBuild implements StepBuild, OutputSink {
  readonly task: BuildTask;
  readonly store: OutputSink["store"];
  readonly tail: LogTail;
  inputLost = false;
  readonly #deps: GatewayDeps;
  readonly #inputs: SharedBuildInputs;
  readonly #listeners: OutputListener[] = [];
  #outputs: OutputPaths | undefined;

  constructor(
    deps: GatewayDeps,
    spec: BuildSpec,
    { client, machineSet }: Pick<BuildContext, "client" | "machineSet">,
    inputs: SharedBuildInputs,
    options: StepOptions | undefined,
  ) {
    this.#deps = deps;
    this.#inputs = inputs;
    this.tail = new LogTail(deps.settings().logLines);
    const { scheduler, store } = deps;
    const forbiddenStore = deps.hostStore();
    const { scope } = store;
    this.store = store.paths;
    this.task = scheduler.submit(
      spec,
      { client, machineSet, inputs: inputs.source, outputs: this, scope, forbiddenStore },
      { ...options, replayBytes: REPLAY_BYTES, onLog: (bytes) => this.tail.write(bytes) },
    );
    // The input will be built again, and may then differ from the one that this build has seen.
    inputs.saved.catch((error: Error) => {
      this.inputLost = true;
      this.task.cancel(error);
    });
  }

  watchOutputs(listener: OutputListener): void {
    this.#listeners.push(listener);
    if (this.#outputs) listener.built(this.#outputs);
  }

  wasCutShort({ status }: Outcome, limits: BuildOptions | undefined): boolean {
    const own = tightest(this.#deps.settings().limits, limits);
    const hasTighterLimits = !isDeepStrictEqual(tightest(own, this.task.spec.limits), own);
    const metLimit = status === "TimedOut" || status === "LogLimitExceeded";
    return this.task.signal.reason instanceof SlotWantedError || (metLimit && hasTighterLimits);
  }

  describe({ message }: Outcome): string {
    const { drvPath } = this.task.spec;
    // The builder's Nix suggests `nix log`, which cannot read a log from a remote store.
    const text = this.tail.appendTo(`build of '${drvPath}' ${withoutLogHint(message)}`);
    const { logCommand } = this.#deps.settings();
    if (!logCommand || !nixSays("logTail", text)) return text;
    return `${text}\nFor full logs, run: ${logCommand} ${drvPath}`;
  }

  receive(built: HeldOutputs, signal: AbortSignal): Promise<void> {
    const { store } = this.#deps;
    const outputs = new Map([...built.outputs].map(([name, { path }]) => [name, path]));
    const saving = this.#inputs.saved.then(() => store.save(built, signal));
    this.#inputs.source.add(built.infos, saving);
    this.#outputs = outputs;
    for (const { id, path } of realisationsOf(built)) store.realisations.set(id, path);
    for (const listener of this.#listeners) listener.built(outputs, built.entry);
    saving.catch(() => {
      this.#outputs = undefined;
      for (const listener of this.#listeners) listener.lost();
    });
    return saving;
  }
}
