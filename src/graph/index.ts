export { DerivationHashes } from "./derivation-hashes.ts";
export type { GraphFollower, StepCounts } from "./followers.ts";
export type { Graph, GraphDetails, GraphStatus } from "./graph.ts";
export type {
  GraphOptions,
  GraphSettings,
  GraphStore,
  OutputListener,
  OutputPaths,
  Report,
  StepBuild,
  StepBuilder,
  StepOptions,
  StepRequest,
} from "./graph-deps.ts";
export { type GraphSteps, graphSteps } from "./graph-steps.ts";
export { Graphs } from "./graphs.ts";
export { checkBuildable, missingDerivation, readBuildable } from "./read-buildable.ts";
export type { Step } from "./step.ts";
export type { StepRunner } from "./step-runner.ts";
export { NO_HASH, type TargetResult } from "./target-results.ts";
