export { drainKey } from "./builders/drains.ts";
export { type Examination, examine } from "./builders/examine.ts";
export type { LocalNix } from "./builders/local-nix.ts";
export type { BuilderEntry, BuilderSet } from "./builders/machine-registry.ts";
export { isLocalhost, localUser, pinnedRouteTo } from "./builders/route.ts";
export { isOwnProbePath } from "./builders/store-probe.ts";
export { ClientStore } from "./client-store.ts";
export type { SchedulerEvents } from "./events.ts";
export { formatBytes, printable } from "./printable.ts";
export type { Leases } from "./queue/dispatcher.ts";
export type { MachineSlots } from "./queue/machine-entry.ts";
export { heaviest, type Input } from "./queue/placement.ts";
export { Client, DEFAULT_SHARES } from "./queue/queue.ts";
export { type Availability, Scheduler } from "./scheduler.ts";
export type { Settings } from "./settings.ts";
export {
  buildName,
  distinctEntries,
  type FinishedBuild,
  finishedBuild,
  gistOf,
  type Snapshot,
  snapshotOf,
} from "./snapshot.ts";
export type { Demand, PoolOffer, Supply, Usage } from "./supply.ts";
export type { BuildSubscriber, Job, Outcome, StoreDirectories } from "./task/build-spec.ts";
export { RESULTS, type Result } from "./task/build-spec.ts";
export { type BuildRecord, PHASES, type Phase, secondsByPhase } from "./task/build-task.ts";
export { needsOf } from "./task/needs.ts";
export { type WhyReport, why } from "./why.ts";
