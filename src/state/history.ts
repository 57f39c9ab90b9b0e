/** A finished build, as it is stored. */
export interface HistoryEntry {
  readonly drvPath: string;
  readonly system: string;
  readonly client: string;
  readonly machine: string | null;
  readonly attempts: number;
  readonly result: "built" | "failed" | "timed-out" | "cancelled" | "error";
  readonly message: string;
  /** In milliseconds since 1970. */
  readonly finishedAt: number;
  readonly seconds: Readonly<Record<"queue" | "upload" | "build" | "download", number>>;
  /** The estimate in US dollars, if it ran on a machine with a price. */
  readonly cost?: number | null;
  /** Its phases and attempts, as the scheduler gave them. Searches leave it out unless asked. */
  readonly details?: unknown;
}

/** The builds of one client that have a cost, and the sum of those costs. */
export interface ClientCost {
  readonly client: string;
  readonly builds: number;
  readonly cost: number;
}

export interface HistoryFilter {
  /** Part of the derivation's name, or with a slash in it, of its path. */
  readonly name?: string;
  /** The whole path of a derivation, or its whole name without ".drv". */
  readonly build?: string;
  /** Part of the machine's URI. */
  readonly machine?: string;
  readonly result?: string;
  readonly client?: string;
  readonly system?: string;
  readonly since?: number;
  /** Only builds that finished at this time or earlier. */
  readonly until?: number;
  readonly limit: number;
  readonly withDetails?: boolean;
}

/** Finished builds. */
export interface History {
  /**
   * Stores all of the entries or none, and keeps only the latest `keep` builds. Repeating a call,
   * as after a lost reply, adds no duplicates.
   */
  append(entries: readonly HistoryEntry[], keep: number): Promise<void>;
  /** The latest first. */
  search(filter: HistoryFilter): Promise<HistoryEntry[]>;
  /** Of the builds that have finished since then, the dearest client first. */
  costsByClient(since: number): Promise<ClientCost[]>;
}
