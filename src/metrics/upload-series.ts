import type { Registry } from "prom-client";
import type { CacheReport } from "../publish/index.ts";
import { promClient } from "./prom-client.ts";

const RESULTS = ["uploaded", "present", "upstream", "lost"] as const;

/** Adds the series of binary caches to the registry of one scrape. */
export function addUploadSeries(registry: Registry, caches: readonly CacheReport[]): void {
  const { Counter, Gauge } = promClient();
  const series = (name: string, help: string, labelNames = ["cache"]) => ({
    name: `drover_cache_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const waiting = new Gauge(series("waiting_uploads", "Builds whose upload is not done."));
  const oldest = new Gauge(series("oldest_upload_seconds", "The age of the oldest of those."));
  const paths = new Counter(series("paths_total", "Paths by their fate.", ["cache", "result"]));
  const bytes = new Counter(series("sent_bytes_total", "Compressed bytes of NARs."));
  const failures = new Counter(series("failures_total", "Attempts at an upload that failed."));
  for (const { name: cache, totals, ...report } of caches) {
    waiting.set({ cache }, report.waiting);
    oldest.set({ cache }, report.oldestSeconds);
    for (const result of RESULTS) paths.inc({ cache, result }, totals[result]);
    bytes.inc({ cache }, totals.bytes);
    failures.inc({ cache }, totals.failures);
  }
}
