import type { Machine } from "../machines/index.ts";
import type { StorePath } from "../nix/index.ts";
import type { Hello } from "../relay/index.ts";
import { Client, Home, type LocalNix } from "../scheduler/index.ts";
import type { NixSettings } from "./nix-settings.ts";
import { OfferRound } from "./offer-round.ts";
import { fileLimitOf, nixDaemonOf, workingDirectoryOf } from "./process-facts.ts";
import { locateStore, type StoreLayout } from "./store-layout.ts";

/** Nix holds two pipes, a log file and a lock per output for each accepted build. */
const FILES_PER_BUILD = 5;
/** For its database, its local builds and its downloads. */
const FILES_SET_ASIDE = 64;

/** A Nix process that runs hooks. It starts a new one for each accepted build, and this is what they share. */
export class Parent {
  readonly client: Client;
  readonly nix: LocalNix;
  readonly layout: StoreLayout;
  readonly home: Home;
  readonly round = new OfferRound();
  /** Warnings that its user has seen. */
  readonly warned = new Set<string>();
  /** How many builds it can have in hooks before it runs out of descriptors. */
  readonly maxHeld: number;
  held = 0;
  hooks = 0;

  constructor({ parentPid, env }: Hello, settings: NixSettings, drvPath: StorePath) {
    this.client = new Client("local");
    this.nix = { daemon: nixDaemonOf(parentPid), env, settings: settings.inherited };
    this.layout = locateStore(settings.store, drvPath, env, workingDirectoryOf(parentPid));
    this.home = new Home(this.nix, this.layout.uri, this.layout.stateDir);
    this.maxHeld = Math.max(1, Math.floor((fileLimitOf(parentPid) - FILES_SET_ASIDE) / FILES_PER_BUILD));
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
