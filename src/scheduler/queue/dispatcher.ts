import { mismatchReason } from "../../machines/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import type { Settings } from "../settings.ts";
import type { PoolOffer } from "../supply.ts";
import type { Client } from "./client.ts";
import { takesBuilds } from "./machine-entry.ts";
import type { MachineChoice, PathHolders } from "./placement.ts";
import { PostponedBuilds } from "./postponed-builds.ts";
import {
  type Assignment,
  type BuildGroup,
  type BuildKind,
  Queue,
  type QueuedBuild,
} from "./queue.ts";

/** A connection that failed this recently is not tried again before builds are given up on. */
const RECENT_FAILURE_MS = 3000;
/** A machines file that is being rewritten can be empty or wrong for a moment. */
const EDIT_GRACE_MS = 10_000;

/** Has the last word on a slot, since other schedulers may want it too. */
export interface Leases {
  /** Whether requests are being put off, because the database cannot be reached. */
  readonly away: boolean;
  /** Resolves to a function that gives the slot back, or to nothing if another scheduler has it. */
  acquire(entry: BuilderEntry): Promise<(() => void) | undefined>;
  /** Counts a build that is running already, whether or not a slot is free. */
  occupy(entry: BuilderEntry): () => void;
}

export interface DispatcherDeps {
  readonly locations: PathHolders;
  /** Without them, this scheduler has every slot to itself. */
  readonly leases?: Leases | undefined;
  settings(): Pick<Settings, "clock" | "reconnectGraceMs">;
  /** Called when a build has to wait and is not the only one, so that the order matters. */
  onBacklog?(): void;
}

export interface SlotGrant extends MachineChoice<BuilderEntry> {
  /** Frees the slot, while the build may go on copying outputs. Further calls do nothing. */
  release(): void;
  /** The build is done with the machine altogether. */
  finish(): void;
}

/** `reconnect` means that all its machines are down, and one of them was working a moment ago. */
export type WaitReason = "slot" | "reconnect";

export interface SlotRequest extends QueuedBuild<BuilderEntry> {
  /** A build with somewhere else to go does not wait for machines that are down. */
  readonly hasFallback: boolean;
  readonly signal: AbortSignal;
  /** Called if no slot is free, and again whenever the reason changes. */
  onWait(reason: WaitReason): void;
  /** What `background` is by now. */
  isInBackground?(): boolean;
  /**
   * Called if it runs in the background, and another build waits for its machine. It says whether
   * it will give its slot up.
   */
  onWanted(): boolean;
}

interface PendingRequest extends SlotRequest {
  background?: boolean | undefined;
  waitReason?: WaitReason;
  settle(grant: SlotGrant | undefined): void;
}

type PendingAssignment = Assignment<BuilderEntry, PendingRequest>;
type Yielding = Pick<SlotRequest, "background" | "isInBackground" | "onWanted">;
type Granted = Assignment<BuilderEntry, Yielding>;
type PendingGroup = BuildGroup<BuilderEntry, PendingRequest>;

/**
 * Owns the queue. It hands out slots as they come free, once the leases have confirmed them, and
 * gives up on builds that have no machine left to wait for.
 */
export class Dispatcher {
  readonly queue: Queue<BuilderEntry, PendingRequest>;
  pools: readonly PoolOffer[] = [];
  readonly postponed = new PostponedBuilds<BuilderSet>();
  readonly leases: Leases;
  readonly #granted = new Set<Granted>();
  readonly #inBackground = new Set<Granted>();
  /** Those in the background that are giving their slots up. */
  readonly #yielding = new Set<Granted>();
  readonly #allDownSince = new WeakMap<PendingGroup, number>();

  constructor(readonly deps: DispatcherDeps) {
    this.queue = new Queue(deps.locations);
    this.leases = deps.leases ?? {
      away: false,
      acquire: async () => () => {},
      occupy: () => () => {},
    };
  }

  /** Waits for a slot. Returns nothing if every machine that fits is down or must be avoided. */
  acquire(request: SlotRequest, end: "front" | "back"): Promise<SlotGrant | undefined> {
    const { signal } = request;
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      const abort = (): void => {
        this.queue.remove(pending);
        reject(signal.reason);
      };
      const pending: PendingRequest = {
        ...request,
        settle: (grant) => {
          signal.removeEventListener("abort", abort);
          this.queue.remove(pending);
          resolve(grant);
        },
      };
      signal.addEventListener("abort", abort, { once: true });
      this.#enqueue(pending, end);
    });
  }

  /** Gives a slot to a build that is running there already, even on a full or drained machine. */
  occupy(entry: BuilderEntry, client: Client, build: Yielding): SlotGrant {
    const giveBack = this.leases.occupy(entry);
    client.running++;
    entry.slots.occupy();
    return this.#grant({ entry, reason: "it was running there", build }, () => {
      client.running--;
      entry.slots.release();
      giveBack();
    });
  }

  /** To be called when machines have come, gone, failed or recovered. */
  reconsider(): void {
    this.#dispatch();
    for (const group of this.queue.groups()) this.#giveUpIfAllDown(group);
  }

  /** To be called when builds have gone into the background, or have left it. */
  reviewBackground(): void {
    for (const request of this.queue.groups().flatMap((group) => group.builds())) {
      if (isInBackground(request) === !!request.background) continue;
      this.queue.remove(request);
      this.#add(request, "back");
    }
    this.#inBackground.clear();
    for (const each of this.#granted) if (isInBackground(each.build)) this.#inBackground.add(each);
    this.reconsider();
  }

  /** The pools that would launch a machine for it. */
  poolsFor(kind: BuildKind<BuilderEntry>): PoolOffer[] {
    const { needs, avoid } = kind;
    const pools = mayLaunch(kind) ? this.pools : [];
    return pools.filter((pool) => !mismatchReason(pool, needs) && !avoid.includes(pool.name));
  }

  #add(request: PendingRequest, end: "front" | "back"): void {
    request.background = isInBackground(request);
    this.queue.add(request, end);
  }

  #enqueue(request: PendingRequest, end: "front" | "back"): void {
    this.#add(request, end);
    this.#dispatch();
    if (this.queue.has(request)) this.#giveUpIfAllDown(this.queue.groupFor(request));
    if (this.queue.has(request)) announceWait(request);
    if (this.queue.size > 1) this.deps.onBacklog?.();
  }

  #dispatch(): void {
    for (let next = this.queue.assign(); next; next = this.queue.assign()) void this.#lease(next);
    if (this.#inBackground.size > 0) this.#reclaimSlots();
  }

  /** Asks for one slot back for each build that waits, from those that have begun last. */
  #reclaimSlots(): void {
    const postponed = this.postponed
      .kinds(this.deps.settings().clock.now())
      .map(({ count, ...kind }) => ({ group: this.queue.groupFor({ ...kind, avoid: [] }), count }));
    const queued = this.queue.groups().map((group) => ({ group, count: group.size }));
    const waiting = [...queued, ...postponed].filter(({ group }) => !group.background);
    const running = [...this.#inBackground].reverse();
    for (const assignment of new Set([...this.#yielding, ...running])) {
      const { slots } = assignment.entry;
      const isSameMachine = (entry: BuilderEntry): boolean =>
        entry.slots === slots && takesBuilds(entry);
      const wanting = waiting.find(
        ({ group, count }) => count > 0 && group.entries.some(isSameMachine),
      );
      if (!wanting || !(this.#yielding.has(assignment) || assignment.build.onWanted())) continue;
      this.#yielding.add(assignment);
      wanting.count--;
    }
  }

  async #lease(assignment: PendingAssignment): Promise<void> {
    const { build: request, entry } = assignment;
    if (this.leases.away) announceWait(request);
    const giveBack = await this.leases.acquire(entry);
    if (!giveBack) {
      this.queue.undo(assignment);
      return request.signal.aborted ? this.#dispatch() : this.#enqueue(request, "front");
    }
    const grant = this.#grant(assignment, () => {
      this.queue.release(assignment);
      giveBack();
    });
    if (request.signal.aborted) grant.finish();
    else request.settle(grant);
  }

  #grant(granted: Granted, free: () => void): SlotGrant {
    const { entry, reason, build } = granted;
    this.#granted.add(granted);
    if (isInBackground(build)) this.#inBackground.add(granted);
    let isFree = false;
    const release = (): void => {
      if (isFree) return;
      isFree = true;
      for (const set of [this.#granted, this.#inBackground, this.#yielding]) set.delete(granted);
      free();
      this.#dispatch();
    };
    const finish = (): void => {
      entry.slots.finish();
      release();
    };
    return { entry, reason, release, finish };
  }

  /**
   * When all of a group's machines are down, each gets one more try, ahead of its back-off. One
   * that was working a moment ago is tried every few seconds until its time to come back is over.
   */
  #giveUpIfAllDown(group: PendingGroup): void {
    // A build that may leave the background again waits for what it could then have.
    const { machineSet, needs, avoid, only } = group;
    const kind = { machineSet, needs, avoid, only };
    const listed = group.entries.flatMap(({ pool, builder }) =>
      pool && mayLaunch(kind) ? [] : builder,
    );
    if (listed.some(({ up }) => up) || this.poolsFor(kind).some(({ problem }) => !problem)) {
      this.#allDownSince.delete(group);
      return;
    }
    const { clock, reconnectGraceMs } = this.deps.settings();
    const now = clock.now();
    const since = this.#allDownSince.get(group) ?? now;
    this.#allDownSince.set(group, since);
    const untried = listed.filter((builder) => lastFailedBefore(builder, since));
    const expected = listed.filter(({ lostAt }) => lostAt && now - lostAt < reconnectGraceMs);
    const due = expected.filter((builder) => lastFailedBefore(builder, now));
    for (const builder of [...untried, ...due]) void builder.probe();
    const beingEdited =
      listed.length === 0 && now - (group.machineSet.editedAt ?? 0) < EDIT_GRACE_MS;
    if (untried.length > 0 || beingEdited) return;
    for (const request of group.builds()) {
      if (expected.length > 0 && !request.hasFallback) announceWait(request, "reconnect");
      else request.settle(undefined);
    }
  }
}

export function mayLaunch({ machineSet, only, background }: BuildKind<BuilderEntry>): boolean {
  return machineSet.withPools === true && only === undefined && !background;
}

function isInBackground(request: Yielding): boolean {
  return request.isInBackground?.() ?? !!request.background;
}

function lastFailedBefore({ health }: Builder, time: number): boolean {
  return health.state === "down" && (health.unreachableAt ?? 0) < time - RECENT_FAILURE_MS;
}

function announceWait(request: PendingRequest, reason = request.waitReason ?? "slot"): void {
  if (reason !== request.waitReason) request.onWait(reason);
  request.waitReason = reason;
}
