import { mismatchReason } from "../machines/index.ts";
import { Verbosity, WireReader } from "../nix/index.ts";
import type { RelayConnection, ResumePoint } from "../relay/index.ts";
import type {
  Availability,
  BuilderEntry,
  BuilderSet,
  Outcome,
  Scheduler,
} from "../scheduler/index.ts";
import { answer } from "./admission.ts";
import { HookWriter } from "./hook-writer.ts";
import type { NixProcess } from "./nix-process.ts";
import { NixProcesses } from "./nix-processes.ts";
import { type NixSettings, parseNixSettings } from "./nix-settings.ts";
import { ownFileLimit } from "./process-facts.ts";
import { type Offer, type Reply, readOffer, readSettings } from "./protocol.ts";
import { readJob } from "./read-spec.ts";
import { retireOutputLocks } from "./store-layout.ts";

/** Each waiting build is a relay process, and Node's are about fifty times the size. */
const NODE_RELAY_LOOK_AHEAD = 24;
/** The scheduler needs one descriptor per hook, and the rest for sessions. */
const SHARE_OF_FILES_FOR_HOOKS = 0.7;
/** A postponed build stops counting as demand after this many rounds of Nix's polling have not brought it back. */
const MISSED_POLLS = 3;
const MAX_SHOWN_SLIPS = 10;

/** An offer for this system is `drover check` finding out whether Nix calls us. */
export const CHECK_SYSTEM = "drover-check";

export interface HookOptions {
  readonly lookAhead: number;
  readonly localSpeedFactor: number;
}

interface Hook {
  readonly relay: RelayConnection;
  readonly reader: WireReader;
  readonly writer: HookWriter;
  readonly settings: NixSettings;
  readonly nixProcess: NixProcess;
}

/** Speaks Nix's build-hook protocol on behalf of relays. */
export class HookServer {
  readonly #nixProcesses = new NixProcesses();
  readonly #maxHeld = Math.floor(ownFileLimit() * SHARE_OF_FILES_FOR_HOOKS);
  #held = 0;

  constructor(
    readonly scheduler: Scheduler,
    readonly options: () => HookOptions,
  ) {}

  /**
   * Answers one hook's offers until it accepts one, and then sees that build through. `resumed` is for a hook that has
   * lost its scheduler.
   */
  async serve(relay: RelayConnection, resumed?: ResumePoint): Promise<void> {
    const reader = new WireReader(relay.input);
    const writer = new HookWriter(relay);
    try {
      const settings = parseNixSettings(await readSettings(reader));
      let nixProcess: NixProcess | undefined;
      if (resumed?.firstOfferAnswered) await readOffer(reader);
      while (!(await reader.atEnd())) {
        const offer = await readOffer(reader);
        if (offer.needs.system === CHECK_SYSTEM)
          writer.message(Verbosity.Warn, `Nix has called the ${relay.hello.relay} relay`);
        nixProcess ??= this.#nixProcesses.of(relay, settings, offer.drvPath);
        const hook = { relay, reader, writer, settings, nixProcess };
        const outcome = await (resumed?.accepted
          ? this.#resume(hook, offer)
          : this.#consider(hook, offer));
        if (outcome)
          return writer.end(
            exitCode(outcome),
            outcome.message && `build of '${offer.drvPath}' ${outcome.message}`,
          );
      }
      writer.end(0);
    } catch (error) {
      writer.end(1, (error as Error).message);
    }
  }

  /** Returns the outcome if the offer was accepted. */
  async #consider(hook: Hook, offer: Offer): Promise<Outcome | undefined> {
    const { writer, settings, nixProcess } = hook;
    const { drvPath, needs } = offer;
    const { registry, postponed } = this.scheduler;
    const loops = await this.scheduler.isBuildingIn(nixProcess.home, drvPath);
    const machineSet = registry.machineSet(settings.builders, settings.system, nixProcess.nix);
    if (!nixProcess.warned.has(machineSet.problems)) warnOfSlips(writer, machineSet);
    nixProcess.warned.add(machineSet.problems);

    const availability = this.scheduler.availability(machineSet, needs);
    const locally = !mismatchReason(nixProcess.asMachine(settings), needs);
    const reply = loops ? "decline" : this.#decide(hook, offer, availability, locally);
    const demand = `${nixProcess.layout.uri} ${drvPath}`;
    if (reply === "postpone") {
      const expiresAt = Date.now() + MISSED_POLLS * Math.max(1, settings.pollSeconds) * 1000;
      postponed.note(demand, { machineSet, needs, expiresAt });
    } else postponed.drop(demand);

    if (reply === "accept") {
      // Nix takes the machine's name now and for good. A build that has to wait may get any of several.
      const sole = availability.fitting.length === 1 ? availability.fitting[0] : undefined;
      writer.accept(availability.free?.machine.uri ?? sole ?? "drover");
      return this.#build(hook, offer, machineSet, availability.free);
    }
    if (availability.fitting.length === 0) {
      writer.message(
        locally ? Verbosity.Chatty : Verbosity.Warn,
        `'${drvPath}': ${this.scheduler.explain(machineSet, needs)}`,
      );
    }
    writer.reply(
      machineSet.entries.length + this.scheduler.pools.length === 0 ? "decline-permanently" : reply,
    );
    return undefined;
  }

  /** Nix has had its `accept` from an earlier scheduler. */
  #resume(hook: Hook, offer: Offer): Promise<Outcome> {
    const { writer, settings, nixProcess } = hook;
    writer.message(
      Verbosity.Warn,
      `the scheduler went away. Another one is starting '${offer.drvPath}' again`,
    );
    return this.#build(
      hook,
      offer,
      this.scheduler.registry.machineSet(settings.builders, settings.system, nixProcess.nix),
    );
  }

  #decide(
    { relay, settings, nixProcess }: Hook,
    offer: Offer,
    availability: Availability,
    locally: boolean,
  ): Reply {
    const { lookAhead, localSpeedFactor: speedFactor } = this.options();
    const declined = nixProcess.round.declinedBefore(offer.drvPath, performance.now());
    const { free, total } = nixProcess.files.room(performance.now());
    // Local builds would inherit a higher limit, and some behave differently under one.
    if (free < total / 2 && settings.maxJobs === 0 && !nixProcess.fileLimitRaised) {
      nixProcess.fileLimitRaised = true;
      relay.raiseParentFileLimit();
    }
    const reply = answer({
      availability,
      local: locally
        ? { maxJobs: settings.maxJobs, slotFree: offer.amWilling, declined, speedFactor }
        : undefined,
      room: {
        free: Math.min(free, this.#maxHeld - this.#held),
        total: Math.min(total, this.#maxHeld),
      },
      lookAhead:
        relay.hello.relay === "native" ? lookAhead : Math.min(lookAhead, NODE_RELAY_LOOK_AHEAD),
    });
    nixProcess.round.record(offer.drvPath, reply, performance.now());
    return reply;
  }

  async #build(
    hook: Hook,
    { drvPath, needs }: Offer,
    machineSet: BuilderSet,
    promised?: BuilderEntry,
  ): Promise<Outcome> {
    const { relay, reader, writer, settings, nixProcess } = hook;
    const locally =
      nixProcess.layout.isLocal && !mismatchReason(nixProcess.asMachine(settings), needs);
    let unlocked = false;
    nixProcess.files.take();
    this.#held++;
    const outcome = await this.scheduler.run({
      drvPath,
      needs,
      job: readJob(reader, nixProcess, drvPath, relay.gone),
      home: nixProcess.home,
      machineSet,
      promised,
      lastResort: locally
        ? () => this.scheduler.registry.ownStoreSet(nixProcess.asMachine(settings), nixProcess.nix)
        : undefined,
      client: nixProcess.client,
      options: settings.options,
      substitute: settings.substitute,
      subscriber: writer,
      unlockOutputs(derivation) {
        // A second time, the lock files would be somebody else's.
        if (!unlocked) retireOutputLocks(nixProcess.layout, drvPath, derivation);
        unlocked = true;
      },
      signal: relay.gone,
    });
    nixProcess.files.giveBack(performance.now());
    this.#held--;
    return outcome;
  }
}

function warnOfSlips(writer: HookWriter, { problems, warnings }: BuilderSet): void {
  const slips = [
    ...problems.map((problem) => `${problem} Building without that entry.`),
    ...warnings,
  ];
  for (const slip of slips.slice(0, MAX_SHOWN_SLIPS)) writer.message(Verbosity.Warn, slip);
  if (slips.length > MAX_SHOWN_SLIPS) {
    writer.message(
      Verbosity.Warn,
      `"drover machines" lists ${slips.length - MAX_SHOWN_SLIPS} more like these`,
    );
  }
}

/** Nix reads 100 as the builder script's failure and 101 as a timeout. */
function exitCode({ result }: Outcome): number {
  return { built: 0, failed: 100, "timed-out": 101, cancelled: 1, error: 1 }[result];
}
