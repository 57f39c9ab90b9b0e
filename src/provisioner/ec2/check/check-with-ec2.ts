import { type Clock, waitAtMost } from "../../../time/index.ts";
import { classOf, PolicyDeniedError } from "../../cloud.ts";
import type { Pool } from "../../pool.ts";
import { checkInstanceTypes } from "./instance-types.ts";
import { checkKeyPair } from "./key-pair.ts";
import { tryLaunches } from "./launches.ts";
import { checkNetwork } from "./network.ts";
import { checkInstancePermissions, checkReadPermissions, listFleet } from "./permissions.ts";
import { PoolProbe, reasonOf } from "./pool-probe.ts";
import { checkLaunchSource, checkSnapshot } from "./sources.ts";

const TIME_LIMIT_MS = 30_000;

export interface PoolFindings {
  /** Each keeps a pool from working. */
  readonly problems: string[];
  /** Each is very likely a mistake, or says what could not be checked. */
  readonly warnings: string[];
}

/** Tries a pool with look-ups and dry runs, which launch nothing and cost nothing. */
export async function checkWithEc2(fleet: string, pool: Pool, clock: Clock): Promise<PoolFindings> {
  const abort = new AbortController();
  const probe = new PoolProbe(pool, clock, abort.signal);
  const work = examine(probe, fleet).then(() => true);
  if (!(await waitAtMost(clock, TIME_LIMIT_MS, work)))
    probe.problems.add(
      `EC2 did not answer every call within ${TIME_LIMIT_MS / 1000} s. ` +
        "Check this host's connection to EC2, and run the check again.",
    );
  if (probe.deniedLookUps.size > 0)
    probe.warnings.add(
      `the IAM policy denies ${[...probe.deniedLookUps].sort().join(", ")}, so the check is ` +
        "incomplete. Allow that for a full check.",
    );
  abort.abort();
  // The calls end in any order, and the report should not.
  return { problems: [...probe.problems].sort(), warnings: [...probe.warnings].sort() };
}

async function examine(probe: PoolProbe, fleet: string): Promise<void> {
  let instanceId: string | undefined;
  try {
    instanceId = await listFleet(probe, fleet);
  } catch (error) {
    if (!(error instanceof PolicyDeniedError)) return reportNoAccess(probe, error);
    probe.denied("DescribeInstances", "to find the pool's instances");
  }
  const source = await checkLaunchSource(probe);
  const [subnets] = await Promise.all([
    checkNetwork(probe, source),
    checkKeyPair(probe, source),
    checkSnapshot(probe),
  ]);
  const placements = await checkInstanceTypes(probe, source, subnets);
  const honoursDryRuns =
    source !== undefined && (await tryLaunches(probe, fleet, source, placements));
  await Promise.all([
    checkReadPermissions(probe),
    checkInstancePermissions(probe, honoursDryRuns ? instanceId : undefined),
  ]);
}

function reportNoAccess({ pool, problems }: PoolProbe, error: unknown): void {
  const remedy =
    classOf(error) === "auth"
      ? "Give the scheduler's user valid AWS credentials, and run drover check as that user. " +
        "If the keys in the environment are those of a cache, set ec2.profile."
      : "Check ec2.region, AWS_ENDPOINT_URL and this host's connection to EC2.";
  problems.add(`cannot use EC2 in ${pool.ec2.region} (${reasonOf(error)}). ${remedy}`);
}
