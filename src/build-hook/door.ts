import { misfit } from "../machines/index.ts";
import { Verbosity, WireReader } from "../nix/index.ts";
import type { Caller, ResumePoint } from "../relay/index.ts";
import type { FarmRoster, FarmSeat, Outcome, Outlook, Scheduler } from "../scheduler/index.ts";
import { answer } from "./admission.ts";
import { type NixSettings, parseNixSettings } from "./nix-settings.ts";
import type { Parent } from "./parent.ts";
import { Parents } from "./parents.ts";
import { ownFileLimit } from "./process-facts.ts";
import { type Offer, type Reply, readOffer, readSettings } from "./protocol.ts";
import { readJob } from "./read-job.ts";
import { retireOutputLocks } from "./store-layout.ts";
import { Voice } from "./voice.ts";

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
  readonly caller: Caller;
  readonly reader: WireReader;
  readonly voice: Voice;
  readonly settings: NixSettings;
  readonly parent: Parent;
}

/** Speaks Nix's build-hook protocol on behalf of relays. */
export class HookDoor {
  readonly #parents = new Parents();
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
  async serve(caller: Caller, resumed?: ResumePoint): Promise<void> {
    const reader = new WireReader(caller.input);
    const voice = new Voice(caller);
    try {
      const settings = parseNixSettings(await readSettings(reader));
      let parent: Parent | undefined;
      if (resumed?.firstOfferAnswered) await readOffer(reader);
      while (!(await reader.atEnd())) {
        const offer = await readOffer(reader);
        if (offer.needs.system === CHECK_SYSTEM)
          voice.message(Verbosity.Warn, `Nix has called the ${caller.hello.relay} relay`);
        parent ??= this.#parents.of(caller, settings, offer.drvPath);
        const hook = { caller, reader, voice, settings, parent };
        const outcome = await (resumed?.accepted ? this.#resume(hook, offer) : this.#consider(hook, offer));
        if (outcome)
          return voice.end(exitCode(outcome), outcome.message && `build of '${offer.drvPath}' ${outcome.message}`);
      }
      voice.end(0);
    } catch (error) {
      voice.end(1, (error as Error).message);
    }
  }

  /** Returns the outcome if the offer was accepted. */
  async #consider(hook: Hook, offer: Offer): Promise<Outcome | undefined> {
    const { voice, settings, parent } = hook;
    const { drvPath, needs } = offer;
    const { farm, backlog } = this.scheduler;
    const loops = await this.scheduler.isBuildingIn(parent.home, drvPath);
    const roster = farm.roster(settings.builders, settings.system, parent.nix);
    if (!parent.warned.has(roster.problems)) warnOfSlips(voice, roster);
    parent.warned.add(roster.problems);

    const outlook = this.scheduler.outlook(roster, needs);
    const locally = !misfit(parent.asMachine(settings), needs);
    const reply = loops ? "decline" : this.#decide(hook, offer, outlook, locally);
    const demand = `${parent.layout.uri} ${drvPath}`;
    if (reply === "postpone") {
      const expiresAt = Date.now() + MISSED_POLLS * Math.max(1, settings.pollSeconds) * 1000;
      backlog.note(demand, { roster, needs, expiresAt });
    } else backlog.drop(demand);

    if (reply === "accept") {
      // Nix takes the machine's name now and for good. A build that has to wait may get any of several.
      const sole = outlook.fitting.length === 1 ? outlook.fitting[0] : undefined;
      voice.accept(outlook.free?.machine.uri ?? sole ?? "drover");
      return this.#build(hook, offer, roster, outlook.free);
    }
    if (outlook.fitting.length === 0) {
      voice.message(
        locally ? Verbosity.Chatty : Verbosity.Warn,
        `'${drvPath}': ${this.scheduler.explain(roster, needs)}`,
      );
    }
    voice.reply(roster.seats.length + this.scheduler.pools.length === 0 ? "decline-permanently" : reply);
    return undefined;
  }

  /** Nix has had its `accept` from an earlier scheduler. */
  #resume(hook: Hook, offer: Offer): Promise<Outcome> {
    const { voice, settings, parent } = hook;
    voice.message(Verbosity.Warn, `the scheduler went away. Another one is starting '${offer.drvPath}' again`);
    return this.#build(hook, offer, this.scheduler.farm.roster(settings.builders, settings.system, parent.nix));
  }

  #decide({ caller, settings, parent }: Hook, offer: Offer, outlook: Outlook, locally: boolean): Reply {
    const { lookAhead, localSpeedFactor: speedFactor } = this.options();
    const declined = parent.round.declinedBefore(offer.drvPath, performance.now());
    const { free, total } = parent.files.room(performance.now());
    // Local builds would inherit a higher limit, and some behave differently under one.
    if (free < total / 2 && settings.maxJobs === 0 && !parent.fileLimitRaised) {
      parent.fileLimitRaised = true;
      caller.raiseParentFileLimit();
    }
    const reply = answer({
      outlook,
      local: locally ? { maxJobs: settings.maxJobs, slotFree: offer.amWilling, declined, speedFactor } : undefined,
      room: { free: Math.min(free, this.#maxHeld - this.#held), total: Math.min(total, this.#maxHeld) },
      lookAhead: caller.hello.relay === "native" ? lookAhead : Math.min(lookAhead, NODE_RELAY_LOOK_AHEAD),
    });
    parent.round.record(offer.drvPath, reply, performance.now());
    return reply;
  }

  async #build(hook: Hook, { drvPath, needs }: Offer, roster: FarmRoster, promised?: FarmSeat): Promise<Outcome> {
    const { caller, reader, voice, settings, parent } = hook;
    const locally = parent.layout.isLocal && !misfit(parent.asMachine(settings), needs);
    let unlocked = false;
    parent.files.take();
    this.#held++;
    const outcome = await this.scheduler.run({
      drvPath,
      needs,
      job: readJob(reader, parent, drvPath, caller.gone),
      home: parent.home,
      roster,
      promised,
      lastResort: locally ? () => this.scheduler.farm.rosterOf(parent.asMachine(settings), parent.nix) : undefined,
      client: parent.client,
      options: settings.options,
      substitute: settings.substitute,
      audience: voice,
      unlockOutputs(derivation) {
        // A second time, the lock files would be somebody else's.
        if (!unlocked) retireOutputLocks(parent.layout, drvPath, derivation);
        unlocked = true;
      },
      signal: caller.gone,
    });
    parent.files.giveBack(performance.now());
    this.#held--;
    return outcome;
  }
}

function warnOfSlips(voice: Voice, { problems, warnings }: FarmRoster): void {
  const slips = [...problems.map((problem) => `${problem} Building without that entry.`), ...warnings];
  for (const slip of slips.slice(0, MAX_SHOWN_SLIPS)) voice.message(Verbosity.Warn, slip);
  if (slips.length > MAX_SHOWN_SLIPS) {
    voice.message(Verbosity.Warn, `"drover machines" lists ${slips.length - MAX_SHOWN_SLIPS} more like these`);
  }
}

/** Nix reads 100 as the builder script's failure and 101 as a timeout. */
function exitCode({ result }: Outcome): number {
  return { built: 0, failed: 100, "timed-out": 101, cancelled: 1, error: 1 }[result];
}
