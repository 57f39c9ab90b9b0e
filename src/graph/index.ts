export type { GraphFollower, StepCounts } from "./followers.ts";
export type { Graph, GraphStatus } from "./graph.ts";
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
export { type GraphSteps, graphSteps } from "./graph-steps.ts";
export { Graphs } from "./graphs.ts";
export { checkBuildable, missingDerivation, readBuildable } from "./read-buildable.ts";
export type { Step } from "./step.ts";
export type { StepRunner } from "./step-runner.ts";
export type { TargetResult } from "./target-results.ts";
