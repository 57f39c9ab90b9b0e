import { type Machine, mismatchReason, type Needs } from "../machines/index.ts";
import type { StorePath } from "../nix/index.ts";
import type { Hello } from "../relay/index.ts";
import { type BuildContext, type BuilderSet, Client, type Scheduler } from "../scheduler/index.ts";
import { LocalStore, SessionScope, withSettings } from "../stores/index.ts";
import { FileBudget } from "./file-budget.ts";
import { HookOutputSink } from "./hook-output-sink.ts";
import { findNixProgram } from "./nix-programs.ts";
import type { NixSettings } from "./nix-settings.ts";
import { OfferRound } from "./offer-round.ts";
import { fileLimitOf, openFilesOf, programOf, workingDirectoryOf } from "./process-facts.ts";
import { locateStore, type StoreLayout } from "./store-layout.ts";

/**
 * A Nix process that runs hooks. It starts a new hook for each accepted build, and this owns what
 * those hooks share: the sessions with its store and with builders, and its count of open files.
 */
export class NixProcess {
  readonly client = new Client("local");
  readonly layout: StoreLayout;
  readonly store: LocalStore;
  readonly round = new OfferRound();
  readonly files: FileBudget;
  /** The problems of each reading of the machines list that its user has been warned of. */
  readonly warned = new WeakSet<readonly string[]>();
  hooks = 0;
  fileLimitRaised = false;
  toldOfUploads = false;
  readonly #scope: SessionScope;
  readonly #outputs: HookOutputSink;

  /** `example` is a valid path in its store. */
  constructor(
    readonly scheduler: Scheduler,
    { parentPid: pid, env, fileLimit }: Hello,
    readonly settings: NixSettings,
    example: StorePath,
  ) {
    const daemon = findNixProgram("nix-daemon", env, programOf(pid, env));
    const nix = { daemon, env, settings: settings.inherited };
    // Nix's own hook checks no signatures. From Nix 2.36, only this setting lets us register an
    // unsigned realisation.
    const importer = withSettings(nix, { "require-sigs": "false" });
    this.layout = locateStore(settings.store, example, env, workingDirectoryOf(pid, env));
    const { uri, realDir } = this.layout;
    this.store = new LocalStore({ uri, realDir, nix: importer }, scheduler.clock);
    this.files = new FileBudget(
      () => fileLimitOf(pid, () => fileLimit),
      () => openFilesOf(pid),
    );
    this.#scope = new SessionScope(nix);
    this.#outputs = new HookOutputSink(this.store, this.layout, pid);
  }

  /** The machines of its `builders` setting, as the files stand now. */
  machineSet(): BuilderSet {
    const { builders, system } = this.settings;
    return this.scheduler.machines.machineSet(builders, system, this.#scope.nix);
  }

  canBuild(needs: Needs): boolean {
    return this.layout.isLocal && !mismatchReason(this.#asMachine(), needs);
  }

  /** A build that it could have run itself falls back to its own store if all machines fail. */
  contextFor(machineSet: BuilderSet, needs: Needs): BuildContext {
    const scope = this.#scope;
    const ownStore = (): BuilderSet =>
      this.scheduler.machines.ownStoreSet(this.#asMachine(), scope.nix);
    const fallback = this.canBuild(needs) ? ownStore : undefined;
    const { client, store: inputs } = this;
    return { client, machineSet, fallback, inputs, outputs: this.#outputs, scope };
  }

  close(): void {
    this.store.close();
    this.#scope.close();
  }

  #asMachine(): Machine {
    const { localSystems, localFeatures, maxJobs } = this.settings;
    const store = this.layout.uri;
    return {
      uri: store === "auto" ? "local" : store,
      address: { kind: "local", store },
      systems: localSystems,
      supportedFeatures: localFeatures,
      mandatoryFeatures: [],
      maxJobs,
      speedFactor: 1,
    };
  }
}
