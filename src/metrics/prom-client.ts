import { createRequire } from "node:module";
import type * as PromClient from "prom-client";

/** Loads prom-client on the first call, so that commands that serve no metrics start sooner. */
export function promClient(): typeof PromClient {
  return createRequire(import.meta.url)("prom-client");
}

/** Makes series in one registry. Each name gets the prefix `drover_`, and a counter's `_total`. */
export function seriesIn(registry: PromClient.Registry) {
  const { Counter, Gauge, Histogram } = promClient();
  const about = (name: string, help: string, labelNames: string[]) => ({
    name: `drover_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  return {
    counter: (name: string, help: string, ...labels: string[]) =>
      new Counter(about(`${name}_total`, help, labels)),
    gauge: (name: string, help: string, ...labels: string[]) =>
      new Gauge(about(name, help, labels)),
    histogram: (name: string, help: string, buckets: number[], ...labels: string[]) =>
      new Histogram({ ...about(name, help, labels), buckets }),
  };
}
