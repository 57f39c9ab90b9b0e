import { createHash } from "node:crypto";
import type { DerivedPath } from "../nix/index.ts";
import type { Client } from "../scheduler/index.ts";
import type { FutureStep } from "./future-steps.ts";
import { Graph, type GraphStatus } from "./graph.ts";
import type { GraphDeps, GraphOptions } from "./graph-deps.ts";

/** Owns the live graphs. A client that repeats a request joins the graph that it started. */
export class Graphs {
  readonly #graphs = new Map<string, Graph>();
  #lastId = 0;

  constructor(
    readonly deps: GraphDeps,
    readonly onEnded?: (graph: Graph) => void,
  ) {}

  get size(): number {
    return this.#graphs.size;
  }

  /**
   * Starts or finds the graph, which the caller must follow at once. `earlierId` is the id that it
   * had in an earlier scheduler.
   */
  start(
    targets: readonly DerivedPath[],
    client: Client,
    options: GraphOptions = {},
    earlierId?: number,
  ): Graph {
    const request = [
      client.name,
      JSON.stringify(options),
      ...targets.map(({ text }) => text).sort(),
    ].join("\n");
    const key = createHash("sha256").update(request).digest("hex");
    const live = this.#graphs.get(key);
    if (live && !live.ended) return live;

    this.#lastId = Math.max(this.#lastId + 1, this.deps.clock.now());
    const graph = new Graph(earlierId ?? this.#lastId, targets, client, this.deps, options);
    const forget = (): void => {
      if (this.#graphs.get(key) === graph) this.#graphs.delete(key);
      this.onEnded?.(graph);
    };
    this.#graphs.set(key, graph);
    graph.results.then(forget, forget);
    return graph;
  }

  /** Also one that has been cancelled, until it has stopped. */
  find(id: number): Graph | undefined {
    return [...this.#graphs.values()].find((graph) => graph.id === id);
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
