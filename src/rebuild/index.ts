export type { RebuildDeps } from "./rebuild-deps.ts";
export { Rebuilds } from "./rebuilds.ts";
export type { FileDifference, OutputComparison, RebuildReport, Verdict } from "./report.ts";
