import type { Needs } from "../machines/index.ts";
import type { Demand, Outlook, Usage } from "../scheduler/index.ts";
import type { StoredActivity } from "../state/index.ts";

/** What one scheduler tells the others. Other versions of Drover read these keys as JSON. */
export interface Activity extends StoredActivity {
  /** The name of its host. Older versions send none. */
  readonly host?: string;
  /** The value of `SlotLeases.serial` when `loads` was taken. */
  readonly serial: number;
  /** How many builds the scheduler runs on each machine. */
  readonly loads: Readonly<Record<string, number>>;
  /** The kinds of build that it has queued. */
  readonly waiting: readonly Needs[];
  readonly demand: readonly Demand[];
  /** It covers `demand`. The leader sends none, and neither do older versions. */
  readonly outlook?: Outlook;
  readonly usage: Readonly<Record<string, Usage>>;
  /** The version of the supply that the scheduler knew when it took `usage`. */
  readonly supplyVersion: number;
  /** The state of the pools, if this scheduler is the leader. */
  readonly report?: unknown;
}
