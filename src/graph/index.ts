export type { GraphFollower, StepCounts } from "./followers.ts";
export type { GraphStatus } from "./graph.ts";
export type {
  GraphSettings,
  GraphStore,
  OutputListener,
  OutputPaths,
  StepBuild,
  StepBuilder,
  StepOptions,
  StepRequest,
} from "./graph-deps.ts";
export { Graphs } from "./graphs.ts";
export { checkBuildable, missingDerivation, readBuildable } from "./read-buildable.ts";
export type { TargetResult } from "./target-results.ts";
