import type { Link, Trade } from "../state/index.ts";

export interface Claim {
  readonly machine: string;
  readonly maxJobs: number;
  readonly maxBuilds?: number;
}

interface Lease extends Claim {
  /** Missing while the build runs without one, as after the link was lost. */
  slot?: number;
}

interface Request extends Claim {
  answer(giveBack: (() => void) | undefined): void;
}

/** One machine's leases, and the changes that have not been traded yet. */
interface Account {
  readonly held: Set<Lease>;
  requests: Request[];
  freed: number[];
}

/** `waiting`: requests are put off. `alone`: they are granted without asking anyone. */
export type Mode = "linked" | "waiting" | "alone";

/** This scheduler's leases. Whatever changes during one round trip goes out together in the next. */
export class Ledger {
  /** Counts trades, so that peers can tell old news of our loads from new. */
  serial = 0;
  readonly #accounts = new Map<string, Account>();
  readonly #dirty = new Set<string>();
  #link: Link | undefined;
  #mode: Mode = "waiting";
  #trading = false;

  get mode(): Mode {
    return this.#mode;
  }

  loads(): Record<string, number> {
    return Object.fromEntries(
      [...this.#accounts].flatMap(([machine, { held }]) =>
        held.size > 0 ? [[machine, held.size]] : [],
      ),
    );
  }

  /** With a new link, builds that are running take their slots again first, whatever the mode. */
  use(link: Link | undefined, mode: Mode): void {
    for (const [machine, account] of this.#accounts) {
      if (link !== this.#link) {
        for (const lease of account.held) lease.slot = undefined;
        account.freed = [];
      }
      if (account.requests.length > 0 || [...account.held].some(({ slot }) => slot === undefined))
        this.#touch(machine);
    }
    [this.#link, this.#mode] = [link, mode];
  }

  acquire(claim: Claim): Promise<(() => void) | undefined> {
    const account = this.#accounts.get(claim.machine) ?? {
      held: new Set(),
      requests: [],
      freed: [],
    };
    this.#accounts.set(claim.machine, account);
    this.#touch(claim.machine);
    return new Promise((answer) => account.requests.push({ ...claim, answer }));
  }

  #touch(machine: string): void {
    this.#dirty.add(machine);
    if (this.#trading) return;
    this.#trading = true;
    queueMicrotask(async () => {
      while (this.#dirty.size > 0) await this.#settle();
      this.#trading = false;
    });
  }

  async #settle(): Promise<void> {
    // One order for all, so that two schedulers cannot wait on each other's rows.
    const deals = [...this.#dirty].sort().flatMap((machine) => this.#propose(machine) ?? []);
    this.#dirty.clear();
    const link = this.#link;
    const results = await link
      ?.trade(
        deals.map(({ trade }) => trade),
        ++this.serial,
      )
      .catch(() => undefined);
    for (const [index, { trade, account, retaking, taking }] of deals.entries()) {
      const got = link === this.#link ? results?.[index] : undefined;
      for (const lease of retaking) lease.slot = got?.shift();
      for (const { slot } of retaking.filter((lease) => !account.held.has(lease)))
        if (slot !== undefined) this.#free(trade.machine, account, slot);
      if (got) for (const request of taking) this.#answer(account, request, got.shift(), false);
      // The count of a machine's builds cannot be kept alone.
      else if (this.#mode === "alone")
        for (const request of taking)
          this.#answer(account, request, undefined, request.maxBuilds === undefined);
      if (got && account.requests.length > 0 && this.#mode === "linked")
        this.#dirty.add(trade.machine);
      if (account.held.size + account.requests.length + account.freed.length === 0)
        this.#accounts.delete(trade.machine);
    }
  }

  #propose(
    machine: string,
  ): { trade: Trade; account: Account; retaking: Lease[]; taking: Request[] } | undefined {
    const account = this.#accounts.get(machine);
    if (!account) return undefined;
    const held = [...account.held];
    const retaking = held.filter(({ slot }) => slot === undefined);
    const requests = this.#mode === "waiting" ? [] : account.requests;
    const { maxJobs = 0, maxBuilds } = requests[0] ?? retaking[0] ?? {};
    const taking = requests.filter(
      (request) => request.maxJobs === maxJobs || this.#mode === "alone",
    );
    const keep = held.flatMap(({ slot }) => slot ?? []);
    const trade = {
      machine,
      free: account.freed.splice(0),
      keep,
      load: held.length,
      retake: retaking.length,
      take: taking.length,
      maxJobs,
      maxBuilds,
    };
    return { trade, account, retaking, taking };
  }

  #answer(account: Account, request: Request, slot: number | undefined, regardless: boolean): void {
    account.requests = account.requests.filter((other) => other !== request);
    if (slot === undefined && !regardless) {
      request.answer(undefined);
      return;
    }
    const lease: Lease = { machine: request.machine, maxJobs: request.maxJobs, slot };
    account.held.add(lease);
    request.answer(() => {
      account.held.delete(lease);
      this.#free(lease.machine, account, lease.slot);
    });
  }

  #free(machine: string, account: Account, slot: number | undefined): void {
    if (slot !== undefined) account.freed.push(slot);
    this.#touch(machine);
  }
}
