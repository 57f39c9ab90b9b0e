import type { Demand } from "../../scheduler/index.ts";
import { type PlanReport, planReport } from "../reports/plan.ts";
import type { Provisioning } from "./provisioning.ts";

/** What commands can ask of the running scheduler. */
export interface Requests {
  plan(supposed: readonly Demand[]): PlanReport;
}

export function requestsOf(provisioning: Provisioning): Requests {
  return {
    plan: (supposed) => planReport(provisioning, supposed),
  };
}
