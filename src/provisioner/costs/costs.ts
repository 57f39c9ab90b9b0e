import type { Documents } from "../../state/index.ts";
import type { Clock } from "../../time/index.ts";
import type { Pool } from "../pool.ts";
import { RetryingTask } from "../retrying-task.ts";
import { CostLedger, type Spending } from "./ledger.ts";
import { applyReading, isBehind, type Reading, removeMeter } from "./metering.ts";
import { type CostSettings, formatDollars, hasBudget, usesPrices } from "./prices.ts";

/** A successor charges whatever was not saved, so this only limits how stale a reader can be. */
const SAVE_MS = 15_000;
/** How long launches wait for EC2 to say what became of the instances of a predecessor. */
const CATCH_UP_MS = 20_000;
/** A meter is removed once no fleet has had its instance for this long. */
const FORGET_MS = 10 * 60_000;

/** A pool's cost so far on this day in UTC, and the budgets that apply to it. */
export interface PoolCostToday extends Spending {
  readonly maxDailyCost: number | undefined;
  /** The budget of all pools together. */
  readonly sharedMaxDailyCost: number | undefined;
  readonly budgetReached: boolean;
}

/**
 * Owns the ledger while this scheduler provisions, and holds the pools to their budgets. All fleets
 * share it. It reads and writes nothing unless a pool uses prices.
 */
export class Costs {
  #ledger: CostLedger | undefined;
  #loadedAt = 0;
  #savedStates = "";
  readonly #readingAt = new Map<string, number>();
  readonly #loading: RetryingTask;
  readonly #saving: RetryingTask;

  constructor(
    public settings: CostSettings,
    readonly documents: Documents,
    readonly clock: Clock,
    onFailure: (operation: string, error: Error) => void,
  ) {
    const task = (operation: string): RetryingTask =>
      new RetryingTask(clock, Math.random, (error) => onFailure(operation, error));
    this.#loading = task("reading the costs");
    this.#saving = task("writing the costs");
  }

  /** Missing until it has been loaded. */
  get ledger(): CostLedger | undefined {
    return this.#ledger;
  }

  /** Reads the ledger if it is needed and not yet there. Never rejects. */
  async load(): Promise<void> {
    if (this.#ledger || !this.settings.pools.some(usesPrices)) return;
    await this.#loading.run(0, async () => {
      this.#ledger = await CostLedger.read(this.documents);
      this.#loadedAt = this.clock.now();
      this.#savedStates = statesOf(this.#ledger);
    });
  }

  /** Charges one fleet's instances up to now. */
  charge(readings: readonly Reading[]): void {
    const ledger = this.#ledger;
    if (!ledger) return;
    const now = this.clock.now();
    for (const reading of readings) {
      applyReading(ledger, reading, now);
      this.#readingAt.set(reading.instance.id, now);
    }
  }

  /**
   * Writes the ledger at once if an instance has started or ended, and now and then while one runs.
   * Never rejects.
   */
  async save(): Promise<void> {
    const ledger = this.#ledger;
    if (!ledger) return;
    const states = statesOf(ledger);
    const unchanged = states === this.#savedStates;
    if (unchanged && states === "") return;
    await this.#saving.run(unchanged ? SAVE_MS : 0, async (now) => {
      this.#forgetOldMeters(ledger, now);
      await ledger.write(this.documents, now);
      this.#savedStates = states;
    });
  }

  /** Whether it is too early to tell if the pool's budget allows a launch. */
  isCatchingUp(pool: Pool): boolean {
    if (!hasBudget(pool, this.settings)) return false;
    if (!this.#ledger) return true;
    const now = this.clock.now();
    return (
      now - this.#loadedAt < CATCH_UP_MS &&
      [...this.#ledger.meters.values()].some((meter) => isBehind(meter, now))
    );
  }

  /** Why a budget forbids the pool to launch or start an instance. */
  budgetProblem(pool: Pool): string | undefined {
    const ledger = this.#ledger;
    if (!hasBudget(pool, this.settings)) return undefined;
    if (!ledger) {
      const reason = this.#loading.failure?.error.message;
      return reason && `its maxDailyCost cannot be checked: ${reason}`;
    }
    const now = this.clock.now();
    const reached = (who: string, budget?: number, name?: string): string | undefined => {
      if (budget === undefined) return undefined;
      // If EC2 does not say what became of an instance, it is assumed to be running still.
      const assumed = this.isCatchingUp(pool) ? 0 : ledger.unchargedToday(now, name);
      if (ledger.chargedToday(now, name).cost + assumed < budget) return undefined;
      const limit = `maxDailyCost of ${formatDollars(budget)}`;
      return `${who} ${limit}, so nothing is launched before 00:00 UTC`;
    };
    return (
      reached("it has reached its", pool.maxDailyCost, pool.name) ??
      reached("the pools together have reached their", this.settings.maxDailyCost)
    );
  }

  /** Rounded, since schedulers send each other their reports whenever those change. */
  today(pool: Pool): PoolCostToday | undefined {
    if (!this.#ledger || !usesPrices(pool)) return undefined;
    const { boot, building, idle } = this.#ledger.chargedToday(this.clock.now(), pool.name);
    const round = (dollars: number): number => Number(dollars.toFixed(4));
    return {
      boot: round(boot),
      building: round(building),
      idle: round(idle),
      maxDailyCost: pool.maxDailyCost,
      sharedMaxDailyCost: this.settings.maxDailyCost,
      budgetReached: this.budgetProblem(pool) !== undefined,
    };
  }

  #forgetOldMeters(ledger: CostLedger, now: number): void {
    for (const [id, meter] of ledger.meters) {
      if (now - (this.#readingAt.get(id) ?? this.#loadedAt) < FORGET_MS) continue;
      removeMeter(ledger, meter, now);
      this.#readingAt.delete(id);
    }
  }
}

/** A text that changes whenever a meter is turned on or off. It is empty while all are off. */
function statesOf({ meters }: CostLedger): string {
  return [...meters.values()]
    .flatMap(({ instance, state }) => (state === "off" ? [] : `${instance} ${state}`))
    .join();
}
