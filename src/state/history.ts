/** A finished build or graph, as it is stored. */
export interface HistoryEntry {
  /** Absent for a build. This and the next two are for searches, which do not return them. */
  readonly kind?: "graph";
  /** All clients that have waited for it. */
  readonly clients?: readonly string[];
  /** The id of the graph, or of those that the build was a step of. */
  readonly graphs?: readonly number[];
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

/** What one client has had of the farm. A shared build counts for the client that asked first. */
export interface ClientUsage {
  readonly client: string;
  readonly builds: number;
  /** Those that failed, timed out or met an error. */
  readonly failed: number;
  /** A slot is taken while inputs are sent and while the build runs. */
  readonly slotSeconds: number;
  readonly waitSeconds: number;
}

export interface HistoryFilter {
  /** By default, builds are searched. */
  readonly kind?: "graph";
  /** A client that has waited for it, whether or not it asked first. */
  readonly wantedBy?: string | undefined;
  readonly graph?: number | undefined;
  /** With this, `client` is part of a name, and "failed" includes time-outs and errors. */
  readonly loose?: boolean;
  /** Part of the derivation's name in any case, or with a slash or a hash in it, of its path. */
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
  /** Of the builds that have finished since then, the client with the most slot time first. */
  usageByClient(since: number): Promise<ClientUsage[]>;
}
