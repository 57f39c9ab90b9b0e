import { rm } from "node:fs/promises";
import { storeDirOf, type WorkerStore } from "../nix/index.ts";
import {
  type BuildSpec,
  type HeldOutputs,
  importOutputs,
  type OutputSink,
} from "../scheduler/index.ts";
import { findPin, type LocalStore, newProbePath, type Session } from "../stores/index.ts";
import { releaseOutputLocks } from "./output-locks.ts";
import type { StoreLayout } from "./store-layout.ts";

/** Puts outputs into the store of a Nix process that is waiting for its hook. */
export class HookOutputSink implements OutputSink {
  readonly locks: OutputSink["locks"];
  readonly #unlocked = new WeakSet<BuildSpec>();
  /** Sessions whose temporary roots no longer count. */
  readonly #rootless = new WeakSet<Session>();

  constructor(
    readonly store: LocalStore,
    readonly layout: StoreLayout,
    readonly nixPid: number,
  ) {
    this.locks = { stateDir: layout.stateDir, release: (spec) => this.#unlock(spec) };
  }

  /**
   * An import makes its path a temporary root of our session, and after the hook's exit that would
   * stop the user from deleting it. Nix has roots of its own on outputs whose paths it knows, so
   * for those the session's file of roots is removed. For floating outputs the session is ended.
   */
  receive(built: HeldOutputs, signal: AbortSignal): Promise<void> {
    const floating = built.spec.derivation.outputs.some(({ path }) => !path);
    const work = async (session: Session<WorkerStore>): Promise<void> => {
      await this.#import(session.store, built, floating, signal);
      if (!this.layout.isLocal || this.#rootless.has(session)) return;
      const removed = !floating && (await this.#removeRoots(session, built.spec));
      if (!removed) await session.store.connection.end();
    };
    return this.store.sessions.use(signal, work, (kept) => !floating || !this.#rootless.has(kept));
  }

  async #import(
    store: WorkerStore,
    built: HeldOutputs,
    floating: boolean,
    signal: AbortSignal,
  ): Promise<void> {
    const { spec, outputs } = built;
    const only = floating ? await unrecordedOutputs(store, spec) : undefined;
    await importOutputs(store, built, {
      signal,
      only,
      beforeImport: () => this.#unlock(spec),
      onImported: (info) => this.store.remember(info),
    });
    for (const [name, realisation] of outputs) {
      if (!only?.includes(name)) continue;
      await store.registerRealisation(spec.drvPath, spec.derivation, name, realisation);
    }
  }

  #unlock(spec: BuildSpec): void {
    // A second time, the lock files would be somebody else's.
    if (this.#unlocked.has(spec)) return;
    this.#unlocked.add(spec);
    releaseOutputLocks(this.layout, this.nixPid, spec);
  }

  async #removeRoots(session: Session<WorkerStore>, { drvPath }: BuildSpec): Promise<boolean> {
    const probePath = newProbePath(storeDirOf(drvPath));
    await session.store.pin([probePath]);
    const pin = await findPin(this.layout.stateDir, probePath);
    if (typeof pin !== "object") return false;
    await rm(pin.file, { force: true });
    this.#rootless.add(session);
    return true;
  }
}

/**
 * The names of the floating outputs that are wanted and that the store has no valid path for.
 * Another builder may have made the others, and differently.
 */
async function unrecordedOutputs(store: WorkerStore, spec: BuildSpec): Promise<string[]> {
  const { drvPath, derivation, wantedOutputs } = spec;
  const names: string[] = [];
  for (const { name } of derivation.outputs) {
    if (wantedOutputs?.includes(name) === false) continue;
    const recorded = await store.realisedPath(drvPath, derivation, name);
    if (!recorded || (await store.validPaths([recorded])).size === 0) names.push(name);
  }
  return names;
}
