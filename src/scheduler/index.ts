export type { Availability } from "./availability.ts";
export { BuildCosts } from "./build-costs.ts";
export { type BuildDetails, detailsOfTask } from "./build-details.ts";
export { drainKey } from "./builders/drains.ts";
export { type Examination, examine } from "./builders/examine.ts";
export { MachineFault } from "./builders/fault.ts";
export type { BuilderEntry, BuilderSet } from "./builders/machine-registry.ts";
export { isLocalhost, localUser, pinnedRouteTo, storeKey } from "./builders/route.ts";
export { LEASE_MS } from "./detached/detached-pipes.ts";
export type { DurationSample, Durations } from "./durations.ts";
export type { SchedulerEvents } from "./events.ts";
export { KilledBuilds } from "./load/killed-builds.ts";
export { describeOverloads } from "./load/machine-condition.ts";
export type { Readings } from "./load/readings.ts";
export type { FutureBuild, Outlook, OutlookBuild } from "./outlook.ts";
export { formatBytes, printable, withoutPasswords } from "./printable.ts";
export { Client, DEFAULT_SHARES } from "./queue/client.ts";
export type { Leases } from "./queue/dispatcher.ts";
export { freeSlots, takesBuilds } from "./queue/machine-entry.ts";
export type { MachineSlots } from "./queue/machine-slots.ts";
export { type Input, largestInputs } from "./queue/placement.ts";
export { type Reservation, Scheduler, type SchedulerDeps } from "./scheduler.ts";
export type { Settings } from "./settings.ts";
export {
  buildName,
  type FinishedBuild,
  finishedBuild,
  type Snapshot,
  shortReason,
} from "./snapshot.ts";
export type { Demand, PoolOffer, Supply, Usage } from "./supply.ts";
export type {
  BuildContext,
  HeldOutputs,
  OutputSink,
} from "./task/build-context.ts";
export type { Refusal } from "./task/build-record.ts";
export {
  type BuildRecord,
  CancelledByOperator,
  type Outcome,
  outcomeOfError,
  PHASES,
  type Phase,
  RESULTS,
  type Result,
  SlotWantedError,
  secondsByPhase,
} from "./task/build-record.ts";
export { type BuildSpec, touches } from "./task/build-spec.ts";
export type { BuildTask } from "./task/build-task.ts";
export { importOutputs } from "./task/import-outputs.ts";
export { needsOf } from "./task/needs.ts";
export { type OutputsHold, realisationsOf, type SavedOutputs } from "./task/saved-outputs.ts";
export { type BuildSubscriber, knownBytes, type LogPosition } from "./task/subscribers.ts";
export type { TaskFollower } from "./task/task-followers.ts";
export type { LogStorage } from "./task/task-log.ts";
export type { WhyReport } from "./why.ts";
