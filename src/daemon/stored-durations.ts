import type { DurationSample } from "../scheduler/index.ts";
import type { Backend } from "../state/index.ts";

/** The rows are parsed on the main thread, where offers are waiting to be answered. */
const MAX_BUILDS = 20_000;

/** The durations of the latest successful builds, the latest first. */
export async function storedDurations({ history }: Backend): Promise<DurationSample[]> {
  const builds = await history.search({ result: "built", limit: MAX_BUILDS });
  // The history adds up the time of all of a build's attempts.
  return builds
    .filter(({ attempts }) => attempts === 1)
    .map(({ drvPath, system, seconds }) => ({ drvPath, system, buildMs: seconds.build * 1000 }));
}
