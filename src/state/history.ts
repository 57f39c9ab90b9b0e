import { type BuildRecord, type Phase, type Result, secondsByPhase } from "../scheduler/index.ts";

/** A builder's complaint can be megabytes long. */
const MAX_MESSAGE = 2000;

export interface HistoryEntry {
  readonly drvPath: string;
  readonly system: string;
  readonly client: string;
  readonly machine: string | null;
  readonly attempts: number;
  readonly result: Result;
  readonly message: string;
  /** In milliseconds since 1970. */
  readonly finishedAt: number;
  readonly seconds: Readonly<Record<Phase, number>>;
}

export interface HistoryFilter {
  /** Part of the derivation's name, or with a slash in it, of its path. */
  readonly name?: string;
  /** Part of the machine's URI. */
  readonly machine?: string;
  readonly result?: string;
  readonly client?: string;
  readonly system?: string;
  readonly since?: number;
  readonly limit: number;
}

/** Finished builds. */
export interface History {
  /** Stores all or none of them, and forgets all but the latest `keep`. Repeating it, as after a lost reply, adds nothing. */
  append(entries: readonly HistoryEntry[], keep: number): Promise<void>;
  /** The latest first. */
  search(filter: HistoryFilter): Promise<HistoryEntry[]>;
}

export function historyEntry({
  drvPath,
  system,
  client,
  machine,
  attempts,
  result,
  message,
  spans,
}: BuildRecord): HistoryEntry {
  const [finishedAt, seconds] = [spans.at(-1)?.end ?? 0, secondsByPhase(spans)];
  return {
    drvPath,
    system,
    client,
    machine: machine ?? null,
    attempts,
    result,
    message: message.slice(0, MAX_MESSAGE),
    finishedAt,
    seconds,
  };
}
