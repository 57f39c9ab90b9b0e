import { Verbosity, WireReader } from "../nix/index.ts";
import type { RelayConnection, ResumePoint } from "../relay/index.ts";
import {
  type Availability,
  type BuilderEntry,
  type BuilderSet,
  type BuildSpec,
  type Outcome,
  outcomeOfError,
  type Scheduler,
} from "../scheduler/index.ts";
import { answer } from "./admission.ts";
import type { HookPublishing } from "./hook-publishing.ts";
import { HookWriter } from "./hook-writer.ts";
import type { NixProcess } from "./nix-process.ts";
import { NixProcesses } from "./nix-processes.ts";
import { parseNixSettings } from "./nix-settings.ts";
import { ownFileLimit } from "./process-facts.ts";
import { type Offer, type OfferReply, readOffer, readSettings } from "./protocol.ts";
import { readSpec } from "./read-spec.ts";

/** Each waiting build is a relay process, and Node's are about fifty times the size. */
const NODE_RELAY_LOOK_AHEAD = 24;
/** The scheduler needs one descriptor per hook, and the rest for sessions. */
const SHARE_OF_FILES_FOR_HOOKS = 0.7;
/** A postponed build stops counting as demand once Nix has not offered it in this many polls. */
const MISSED_POLLS = 3;
const MAX_SHOWN_WARNINGS = 10;
/** Nix reads 100 as the builder script's failure and 101 as a timeout. */
const EXIT_CODES = { built: 0, failed: 100, "timed-out": 101, cancelled: 1, error: 1 };

/** An offer for this system is `drover check` finding out whether Nix calls us. */
export const CHECK_SYSTEM = "drover-check";

export interface HookOptions {
  readonly lookAhead: number;
  readonly localSpeedFactor: number;
}

/** One hook process, and the offer that it is waiting to have answered. */
interface HookOffer extends Offer {
  readonly relay: RelayConnection;
  readonly reader: WireReader;
  readonly writer: HookWriter;
  readonly nix: NixProcess;
  readonly machineSet: BuilderSet;
}

/** Speaks Nix's build-hook protocol on behalf of relays. It owns the state of each asking Nix. */
export class HookServer {
  readonly #nixProcesses: NixProcesses;
  readonly #maxAccepted = Math.floor(ownFileLimit() * SHARE_OF_FILES_FOR_HOOKS);
  #accepted = 0;

  constructor(
    readonly scheduler: Scheduler,
    readonly options: () => HookOptions,
    readonly publishing?: HookPublishing,
  ) {
    this.#nixProcesses = new NixProcesses(scheduler);
  }

  /**
   * Answers one hook's offers until it accepts one, and then sees that build through. `resumed` is
   * for a hook that has lost its scheduler.
   */
  async serve(relay: RelayConnection, resumed?: ResumePoint): Promise<void> {
    const reader = new WireReader(relay.input);
    const writer = new HookWriter(relay);
    try {
      const settings = parseNixSettings(await readSettings(reader));
      let nix: NixProcess | undefined;
      if (resumed?.firstOfferAnswered) await readOffer(reader);
      while (!(await reader.atEnd())) {
        const offered = await readOffer(reader);
        nix ??= this.#nixProcesses.of(relay, settings, offered.drvPath);
        const offer = { ...offered, relay, reader, writer, nix, machineSet: nix.machineSet() };
        const outcome = await (resumed?.accepted ? this.#resume(offer) : this.#answer(offer));
        if (!outcome) continue;
        const message = outcome.message && `build of '${offer.drvPath}' ${outcome.message}`;
        return writer.end(EXIT_CODES[outcome.result], message);
      }
      writer.end(0);
    } catch (error) {
      writer.end(1, (error as Error).message);
    }
  }

  /** Returns the outcome if the offer was accepted. */
  async #answer(offer: HookOffer): Promise<Outcome | undefined> {
    const { drvPath, needs, writer, nix, machineSet } = offer;
    const { scheduler } = this;
    warnOnce(offer);
    const loops = await scheduler.isBuildingIn(nix.layout.stateDir, drvPath);
    const availability = scheduler.availability(machineSet, needs);
    const reply = loops ? "decline" : this.#decide(offer, availability);
    this.#countDemand(offer, reply);

    const { fitting, free } = availability;
    if (reply === "accept") {
      // Nix takes the machine's name now and for good. A build that waits may get any of several.
      const machine =
        free?.machine.uri ?? (fitting.length === 1 ? fitting[0] : undefined) ?? "drover";
      writer.accept(machine);
      return this.#build(offer, machine, free);
    }
    if (fitting.length === 0) {
      const level = nix.canBuild(needs) ? Verbosity.Chatty : Verbosity.Warn;
      const reason = scheduler.explain(machineSet, needs);
      writer.message(level, `'${drvPath}': ${reason}`);
      if (!nix.canBuild(needs) && needs.system !== CHECK_SYSTEM)
        scheduler.recordRefusal({ drvPath, needs, client: "local", reason });
    }
    const noMachines = machineSet.entries.length + scheduler.pools.length === 0;
    writer.reply(noMachines ? "decline-permanently" : reply);
    return undefined;
  }

  /** Nix has had its `accept` from an earlier scheduler. */
  #resume(offer: HookOffer): Promise<Outcome> {
    const text = `the scheduler went away. Another one has taken '${offer.drvPath}' over`;
    offer.writer.message(Verbosity.Warn, text);
    return this.#build(offer);
  }

  #decide(
    { drvPath, needs, amWilling, relay, nix }: HookOffer,
    availability: Availability,
  ): OfferReply {
    const { lookAhead, localSpeedFactor: speedFactor } = this.options();
    const { maxJobs } = nix.settings;
    const now = this.scheduler.clock.now();
    const declined = nix.round.declinedBefore(drvPath, now);
    const { free, total } = nix.files.capacity(now);
    // Local builds would inherit a higher limit, and some behave differently under one.
    if (free < total / 2 && maxJobs === 0 && !nix.fileLimitRaised) {
      nix.fileLimitRaised = true;
      relay.raiseParentFileLimit();
    }
    const isNative = relay.hello.relay === "native";
    const reply = answer({
      availability,
      local: nix.canBuild(needs)
        ? { maxJobs, slotFree: amWilling, declined, speedFactor }
        : undefined,
      files: {
        free: Math.min(free, this.#maxAccepted - this.#accepted),
        total: Math.min(total, this.#maxAccepted),
      },
      lookAhead: isNative ? lookAhead : Math.min(lookAhead, NODE_RELAY_LOOK_AHEAD),
    });
    nix.round.record(drvPath, reply, now);
    return reply;
  }

  #countDemand({ drvPath, needs, nix, machineSet }: HookOffer, reply: OfferReply): void {
    const { scheduler } = this;
    const key = `${nix.layout.uri} ${drvPath}`;
    const pollMs = Math.max(1, nix.settings.pollSeconds) * 1000;
    const expiresAt = scheduler.clock.now() + MISSED_POLLS * pollMs;
    scheduler.setPostponed(
      key,
      reply === "postpone" ? { machineSet, needs, expiresAt } : undefined,
    );
  }

  async #build(offer: HookOffer, announced?: string, entry?: BuilderEntry): Promise<Outcome> {
    const { needs, relay, reader, writer, nix } = offer;
    const { scheduler } = this;
    const context = nix.contextFor(offer.machineSet, needs);
    nix.store.sessions.warm();
    const reservation = scheduler.reserve(context, needs, entry);
    nix.files.take();
    this.#accepted++;
    try {
      const spec = await readSpec(reader, nix, offer, relay.gone);
      // The earlier scheduler may have gone between the import of the outputs and its answer.
      if (!announced && !scheduler.hasAdopted(spec) && (await hasOutputs(nix, spec, relay.gone))) {
        reservation.cancel();
        return { result: "built", status: "AlreadyValid", message: "", outputs: new Map() };
      }
      const task = scheduler.submit(spec, context, { reservation, announced });
      const outcome = task.follow(relay.gone, writer);
      if (this.publishing?.coversHooks && !nix.toldOfUploads)
        for (const text of this.publishing.problems()) task.progress.warn(text);
      nix.toldOfUploads = true;
      return await outcome;
    } catch (error) {
      reservation.cancel();
      return outcomeOfError(error as Error, relay.gone.aborted);
    } finally {
      nix.files.giveBack(scheduler.clock.now());
      this.#accepted--;
    }
  }
}

async function hasOutputs(
  { store }: NixProcess,
  { derivation }: BuildSpec,
  signal: AbortSignal,
): Promise<boolean> {
  const paths = derivation.outputs.flatMap(({ path }) => path ?? []);
  return (await store.validPaths(paths, signal)).size === derivation.outputs.length;
}

/** Tells the user of mistakes in the machines list, once for each reading of it. */
function warnOnce({ needs, relay, writer, nix, machineSet }: HookOffer): void {
  const warn = (text: string): void => writer.message(Verbosity.Warn, text);
  if (needs.system === CHECK_SYSTEM) warn(`Nix has called the ${relay.hello.relay} relay`);
  if (nix.warned.has(machineSet.problems)) return;
  nix.warned.add(machineSet.problems);
  const problems = machineSet.problems.map((problem) => `${problem} Building without that entry.`);
  const warnings = [...problems, ...machineSet.warnings];
  for (const warning of warnings.slice(0, MAX_SHOWN_WARNINGS)) warn(warning);
  const more = warnings.length - MAX_SHOWN_WARNINGS;
  if (more > 0) warn(`"drover machines" lists ${more} more like these`);
}
