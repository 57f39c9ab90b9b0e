import { setFlagsFromString } from "node:v8";
import { loadConfig } from "../../config/index.ts";
import { nixSettings, trim as trimNamedCache } from "../../daemon/index.ts";
import { MIN_AGE_MS, type TrimOptions } from "../../publish/index.ts";
import { formatBytes } from "../../scheduler/index.ts";
import { systemClock as clock } from "../../time/index.ts";
import { type CommonOptions, printJson } from "../output.ts";

const PROGRESS_MS = 2000;

type Options = CommonOptions & Pick<TrimOptions, "olderThan" | "narGrace" | "dryRun">;

export async function trim(cache: string, { config, json, ...rule }: Options): Promise<void> {
  if (rule.olderThan < MIN_AGE_MS)
    console.error(`drover: what is under ${MIN_AGE_MS / 60_000} minutes old stays`);
  // V8 would let the heap grow to four times what is in use.
  setFlagsFromString("--heap-growing-percent=25");
  const cancelled = new AbortController();
  // The trim then releases its lock. A second signal ends the process.
  for (const name of ["SIGINT", "SIGTERM"])
    process.once(name, () => cancelled.abort(new Error("the trim was interrupted")));
  let shownAt = clock.now();
  const report = await trimNamedCache(loadConfig(config), cache, await nixSettings(), {
    ...rule,
    clock,
    signal: cancelled.signal,
    onProgress({ phase, done }) {
      if (clock.now() - shownAt < PROGRESS_MS) return;
      shownAt = clock.now();
      console.error(`drover: ${phase}: ${done} so far`);
    },
  });
  if (json) return printJson({ cache, ...report });
  const { deletedPaths, keptPaths, freedBytes, retiredBytes } = report;
  const [deleted, freed] = report.dryRun ? ["Would delete", "free"] : ["Deleted", "freed"];
  const done = `${deleted} ${deletedPaths} path(s) and ${freed} ${formatBytes(freedBytes)}.`;
  console.log(`${done} ${keptPaths} path(s) stay.`);
  if (retiredBytes === 0) return;
  console.log(`${formatBytes(retiredBytes)} of NARs stay for readers that remember them.`);
  console.log("A trim after --nar-grace frees those.");
}
