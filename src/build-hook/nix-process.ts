import type { Machine } from "../machines/index.ts";
import type { StorePath } from "../nix/index.ts";
import type { Hello } from "../relay/index.ts";
import { Client, ClientStore, type LocalNix } from "../scheduler/index.ts";
import { FileBudget } from "./file-budget.ts";
import { findNixProgram } from "./nix-programs.ts";
import type { NixSettings } from "./nix-settings.ts";
import { OfferRound } from "./offer-round.ts";
import { fileLimitOf, openFilesOf, programOf, workingDirectoryOf } from "./process-facts.ts";
import { locateStore, type StoreLayout } from "./store-layout.ts";

/** A Nix process that runs hooks. It starts a new one for each accepted build, and this is what they share. */
export class NixProcess {
  readonly client: Client;
  readonly nix: LocalNix;
  readonly layout: StoreLayout;
  readonly home: ClientStore;
  readonly round = new OfferRound();
  /** The problems of each reading of the machines list that its user has been warned of. */
  readonly warned = new WeakSet<readonly string[]>();
  readonly files: FileBudget;
  hooks = 0;
  fileLimitRaised = false;

  constructor({ parentPid, env, fileLimit }: Hello, settings: NixSettings, drvPath: StorePath) {
    this.client = new Client("local");
    this.nix = {
      daemon: findNixProgram("nix-daemon", env, programOf(parentPid, env)),
      env,
      settings: settings.inherited,
    };
    this.layout = locateStore(settings.store, drvPath, env, workingDirectoryOf(parentPid, env));
    this.home = new ClientStore(this.nix, this.layout, true);
    this.files = new FileBudget(
      () => fileLimitOf(parentPid, () => fileLimit),
      () => openFilesOf(parentPid),
    );
  }

  /** Its own store as a builder, for accepted builds that lose all their machines. */
  asMachine({ localSystems, localFeatures, maxJobs }: NixSettings): Machine {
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
