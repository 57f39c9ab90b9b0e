export { PHASES } from "./build/build.ts";
export { Cluster, type Member } from "./cluster/cluster.ts";
export type { SchedulerEvents } from "./events.ts";
export { drainKey } from "./farm/drains.ts";
export { type Examination, examine } from "./farm/examine.ts";
export type { FarmRoster, FarmSeat } from "./farm/farm.ts";
export type { LocalNix } from "./farm/local-nix.ts";
export { isOwnMarker } from "./farm/marker.ts";
export { localUser, pinnedRouteTo } from "./farm/route.ts";
export { Home } from "./home.ts";
export { needsOf } from "./needs.ts";
export { formatBytes, printable } from "./printable.ts";
export { heaviest, type Input } from "./queue/placement.ts";
export { Client, DEFAULT_SHARES } from "./queue/queue.ts";
export type { Audience, Job, Outcome, StoreDirectories } from "./request.ts";
export { RESULTS } from "./request.ts";
export { type Outlook, Scheduler } from "./scheduler.ts";
export type { Settings } from "./settings.ts";
export {
  buildName,
  distinctSeats,
  type FinishedBuild,
  finishedBuild,
  gistOf,
  type Snapshot,
  snapshotOf,
} from "./snapshot.ts";
export type { Backend } from "./state/backend.ts";
export { type Documents, writeAtomically } from "./state/documents.ts";
export { EmbeddedBackend } from "./state/embedded/backend.ts";
export { type HistoryEntry, type HistoryFilter, historyEntry } from "./state/history.ts";
export { PostgresBackend } from "./state/postgres/backend.ts";
export { Recorder } from "./state/recorder.ts";
export type { Demand, PoolOffer, Supply, Usage } from "./supply.ts";
export { type WhyReport, why } from "./why.ts";
