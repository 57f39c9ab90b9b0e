import type { ClusterSession, LeaseUpdate } from "../state/index.ts";

export interface SlotClaim {
  readonly machine: string;
  readonly maxJobs: number;
  readonly maxBuilds?: number;
}

interface Lease extends SlotClaim {
  /** Missing while the build runs without a slot, as it does after the session was lost. */
  slot?: number;
}

interface Request extends SlotClaim {
  answer(release: (() => void) | undefined): void;
}

/** One machine's leases, and the changes that have not been sent yet. */
interface MachineLeases {
  readonly held: Set<Lease>;
  requests: Request[];
  freed: number[];
}

/** An update, with the leases and requests that get the slots it is granted, in that order. */
interface PreparedUpdate {
  readonly update: LeaseUpdate;
  readonly record: MachineLeases;
  readonly retaking: Lease[];
  readonly taking: Request[];
}

/**
 * How requests are answered. In `connected` the back end decides. In `waiting` they get no answer
 * until the mode changes. In `alone` they are granted without asking anyone.
 */
export type LeaseMode = "connected" | "waiting" | "alone";

/**
 * Owns the slots that this scheduler has leased. One batch of updates is in flight at a time, and
 * whatever changes meanwhile goes out together in the next.
 */
export class SlotLeases {
  /** Counts batches, so that peers can tell which of two reports of our load is newer. */
  serial = 0;
  readonly #byMachine = new Map<string, MachineLeases>();
  readonly #changed = new Set<string>();
  #session: ClusterSession | undefined;
  #mode: LeaseMode = "waiting";
  #sending = false;

  get mode(): LeaseMode {
    return this.#mode;
  }

  loads(): Record<string, number> {
    return Object.fromEntries(
      [...this.#byMachine].flatMap(([machine, { held }]) =>
        held.size > 0 ? [[machine, held.size]] : [],
      ),
    );
  }

  /**
   * Sets the session and the mode. Slots end with their session, so on a new one the running builds
   * lease theirs again first, whatever the mode.
   */
  use(session: ClusterSession | undefined, mode: LeaseMode): void {
    for (const [machine, record] of this.#byMachine) {
      if (session !== this.#session) {
        for (const lease of record.held) lease.slot = undefined;
        record.freed = [];
      }
      if (record.requests.length > 0 || [...record.held].some(({ slot }) => slot === undefined))
        this.#markChanged(machine);
    }
    this.#session = session;
    this.#mode = mode;
  }

  /** Resolves to a function that releases the slot, or to nothing if no slot is free. */
  acquire(claim: SlotClaim): Promise<(() => void) | undefined> {
    const record = this.#changing(claim.machine);
    return new Promise((answer) => record.requests.push({ ...claim, answer }));
  }

  /** Counts a build that is running already. It gets the next slot that is free. */
  occupy(claim: SlotClaim): () => void {
    return this.#hold(this.#changing(claim.machine), { ...claim });
  }

  #changing(machine: string): MachineLeases {
    const record = this.#byMachine.get(machine) ?? { held: new Set(), requests: [], freed: [] };
    this.#byMachine.set(machine, record);
    this.#markChanged(machine);
    return record;
  }

  #markChanged(machine: string): void {
    this.#changed.add(machine);
    if (this.#sending) return;
    this.#sending = true;
    queueMicrotask(async () => {
      while (this.#changed.size > 0) await this.#sendBatch();
      this.#sending = false;
    });
  }

  async #sendBatch(): Promise<void> {
    // All schedulers use the same order, so that they cannot deadlock on each other's rows.
    const batch = [...this.#changed]
      .sort()
      .flatMap((machine) => this.#prepareUpdate(machine) ?? []);
    this.#changed.clear();
    const session = this.#session;
    const results = await session
      ?.updateLeases(
        batch.map(({ update }) => update),
        ++this.serial,
      )
      .catch(() => undefined);
    for (const [index, { update, record, retaking, taking }] of batch.entries()) {
      const got = session === this.#session ? results?.[index] : undefined;
      for (const lease of retaking) lease.slot = got?.shift();
      for (const { slot } of retaking.filter((lease) => !record.held.has(lease)))
        if (slot !== undefined) this.#free(update.machine, record, slot);
      if (got) for (const request of taking) this.#answer(record, request, got.shift(), false);
      // A machine with maxBuilds is refused, since only the database has its count of builds.
      else if (this.#mode === "alone")
        for (const request of taking)
          this.#answer(record, request, undefined, request.maxBuilds === undefined);
      if (got && record.requests.length > 0 && this.#mode === "connected")
        this.#changed.add(update.machine);
      if (record.held.size + record.requests.length + record.freed.length === 0)
        this.#byMachine.delete(update.machine);
    }
  }

  #prepareUpdate(machine: string): PreparedUpdate | undefined {
    const record = this.#byMachine.get(machine);
    if (!record) return undefined;
    const held = [...record.held];
    const retaking = held.filter(({ slot }) => slot === undefined);
    const requests = this.#mode === "waiting" ? [] : record.requests;
    const { maxJobs = 0, maxBuilds } = requests[0] ?? retaking[0] ?? {};
    const taking = requests.filter(
      (request) => request.maxJobs === maxJobs || this.#mode === "alone",
    );
    const keep = held.flatMap(({ slot }) => slot ?? []);
    const update = {
      machine,
      free: record.freed.splice(0),
      keep,
      load: held.length,
      retake: retaking.length,
      take: taking.length,
      maxJobs,
      maxBuilds,
    };
    return { update, record, retaking, taking };
  }

  #answer(
    record: MachineLeases,
    request: Request,
    slot: number | undefined,
    grantWithoutSlot: boolean,
  ): void {
    record.requests = record.requests.filter((other) => other !== request);
    if (slot === undefined && !grantWithoutSlot) {
      request.answer(undefined);
      return;
    }
    request.answer(
      this.#hold(record, { machine: request.machine, maxJobs: request.maxJobs, slot }),
    );
  }

  #hold(record: MachineLeases, lease: Lease): () => void {
    record.held.add(lease);
    return () => {
      record.held.delete(lease);
      this.#free(lease.machine, record, lease.slot);
    };
  }

  #free(machine: string, record: MachineLeases, slot: number | undefined): void {
    if (slot !== undefined) record.freed.push(slot);
    this.#markChanged(machine);
  }
}
