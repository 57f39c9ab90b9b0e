import { createHash } from "node:crypto";
import type { DerivedPath } from "../nix/index.ts";
import type { Client } from "../scheduler/index.ts";
import type { GraphFollower } from "./followers.ts";
import type { FutureStep } from "./future-steps.ts";
import { Graph, type GraphStatus } from "./graph.ts";
import type { GraphDeps, GraphOptions } from "./graph-deps.ts";
import type { TargetResult } from "./target-results.ts";

/** Owns the live graphs. A client that repeats a request joins the graph that it started. */
export class Graphs {
  readonly #graphs = new Map<string, Graph>();
  #nextId = 1;

  constructor(readonly deps: GraphDeps) {}

  get size(): number {
    return this.#graphs.size;
  }

  /** Returns what `targetResults` does. */
  build(
    targets: readonly DerivedPath[],
    client: Client,
    follower: GraphFollower,
    signal: AbortSignal,
    options: GraphOptions = {},
  ): Promise<Map<string, TargetResult>> {
    const request = [
      client.name,
      JSON.stringify(options),
      ...targets.map(({ text }) => text).sort(),
    ].join("\n");
    const key = createHash("sha256").update(request).digest("hex");
    const live = this.#graphs.get(key);
    if (live && !live.ended) return live.follow(follower, signal);

    const graph = new Graph(this.#nextId++, targets, client, this.deps, options);
    const forget = (): unknown => this.#graphs.get(key) === graph && this.#graphs.delete(key);
    this.#graphs.set(key, graph);
    graph.results.then(forget, forget);
    return graph.follow(follower, signal);
  }

  live(): Graph[] {
    return [...this.#graphs.values()].filter(({ ended }) => !ended);
  }

  statuses(): GraphStatus[] {
    return [...this.#graphs.values()].map((graph) => graph.status());
  }

  /** The steps that are nearest to being ready. The graphs share the limit. */
  futureSteps(limit: number): FutureStep[] {
    const share = Math.floor(limit / this.size);
    return [...this.#graphs.values()].flatMap((graph) => graph.futureSteps(share));
  }

  cancelAll(reason: Error): void {
    for (const graph of this.#graphs.values()) graph.cancel(reason);
  }
}
