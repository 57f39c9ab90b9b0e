import { EventEmitter } from "node:events";
import type { Needs } from "../machines/index.ts";
import { type BuildResult, type StorePath, succeeded } from "../nix/index.ts";
import { Build } from "./build/build.ts";
import { buildSomewhere } from "./build/retry.ts";
import { survey } from "./build/survey.ts";
import { Dispatcher } from "./dispatcher.ts";
import type { SchedulerEvents } from "./events.ts";
import { Farm, type FarmRoster, type FarmSeat } from "./farm/farm.ts";
import type { Home } from "./home.ts";
import { printable } from "./printable.ts";
import { Backlog } from "./queue/backlog.ts";
import { place } from "./queue/placement.ts";
import { freeSlots } from "./queue/seat.ts";
import type { BuildRequest, Outcome } from "./request.ts";
import type { Settings } from "./settings.ts";

const REFRESH_MS = 1000;

/** What a new build would find. */
export interface Outlook {
  /** URIs of the machines that fit, whether up or not. */
  readonly fitting: readonly string[];
  /** Slots on those that are up. */
  readonly capacity: number;
  /** Builds ahead of it that want the same machines. */
  readonly queued: number;
  /** The speed factor of the machine that it would start on at once, if there is one. */
  readonly freeSpeed: number | undefined;
}

/** Owns the queue, the connections and the health of each machine. */
export class Scheduler {
  readonly events = new EventEmitter<SchedulerEvents>();
  readonly backlog = new Backlog<FarmRoster>();
  readonly farm: Farm;
  readonly #dispatcher = new Dispatcher();
  readonly #builds = new Set<Build>();
  readonly #timer = setInterval(() => this.#refresh(), REFRESH_MS).unref();
  /** Accepted builds that have not reached the queue yet. */
  readonly #preparing = new Set<Build>();

  constructor(public settings: Settings) {
    this.farm = new Farm(() => this.settings, {
      changed: () => this.#dispatcher.reconsider(),
      health: ({ uri, health }) => {
        this.events.emit("health", { machine: uri, health });
        this.#dispatcher.reconsider();
      },
    });
  }

  /** Answers from memory. */
  outlook(roster: FarmRoster, needs: Needs): Outlook {
    const { seats, size } = this.#dispatcher.queue.groupFor({ roster, needs, avoid: [] });
    const distinct = [...new Map(seats.map((seat) => [seat.slots, seat])).values()];
    const total = (slotsOf: (seat: FarmSeat) => number): number =>
      distinct.reduce((sum, seat) => sum + slotsOf(seat), 0);
    const rivals = [...this.#preparing].filter(({ request }) => request.needs.system === needs.system).length;
    return {
      fitting: distinct.map(({ machine }) => machine.uri),
      capacity: total(({ builder, machine }) => (builder.up ? machine.maxJobs : 0)),
      queued: size + Math.max(0, rivals - total(freeSlots)),
      freeSpeed: total(freeSlots) > rivals ? place(seats, [])?.machine.speedFactor : undefined,
    };
  }

  /** Whether the store is building that derivation for us right now, so that taking it back would close a loop. */
  async isBuildingIn(home: Home, drvPath: StorePath): Promise<boolean> {
    for (const { request, marker } of this.#builds) {
      if (marker && request.drvPath === drvPath && (await home.hasTemporaryRoot(marker))) return true;
    }
    return false;
  }

  /** Runs one build to its end. Never rejects. */
  async run(request: BuildRequest): Promise<Outcome> {
    const build = new Build(request);
    this.#builds.add(build);
    const outcome = await this.#prepareAndBuild(build).then(
      (result) => verdict(result, build.machine),
      (error: Error) => failure(error, request.signal),
    );
    this.#builds.delete(build);
    this.events.emit("finished", build.finish(outcome));
    return outcome;
  }

  close(): void {
    clearInterval(this.#timer);
    this.farm.close();
  }

  async #prepareAndBuild(build: Build): Promise<BuildResult> {
    const { request } = build;
    this.#preparing.add(build);
    try {
      request.home.sessions.warm();
      const { seats } = this.#dispatcher.queue.groupFor({ ...request, avoid: [] });
      const job = await request.job;
      build.heaviest = await survey(request, job, seats);
      const { maxAttempts } = this.settings;
      return buildSomewhere(build, job, { dispatcher: this.#dispatcher, events: this.events, maxAttempts });
    } finally {
      this.#preparing.delete(build);
    }
  }

  #refresh(): void {
    const wanted = [...[...this.#builds].map(({ request }) => request), ...this.backlog.current(Date.now())];
    this.farm.refresh(new Set(wanted.map(({ roster }) => roster)));
  }
}

function verdict(result: BuildResult, machine: string | undefined): Outcome {
  if (succeeded(result)) return { ...result, result: "built", message: "" };
  const message = printable(`on '${machine}' failed: ${result.message.replace(/^\S*error:\S* /, "")}`);
  return { ...result, result: result.status === "TimedOut" ? "timed-out" : "failed", message };
}

function failure(error: Error, signal: AbortSignal): Outcome {
  const message = signal.aborted ? "was cancelled" : printable(`failed: ${error.message}`);
  return { result: signal.aborted ? "cancelled" : "error", status: "MiscFailure", message, outputs: new Map() };
}
