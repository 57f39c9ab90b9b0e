import type { Outcome } from "./build-record.ts";

/** Someone who waits for a task's outcome. */
export interface TaskFollower {
  readonly client: string;
  /** The id of the graph of which the task is a step. */
  readonly graph?: number;
  /** True while nobody waits for that graph. After a change, call `Scheduler.reviewBackground`. */
  readonly abandoned?: boolean;
}

interface Following {
  readonly follower: TaskFollower;
  /** Ends the wait with this outcome, whatever becomes of the task. */
  withdraw(outcome: Outcome): void;
}

/** Owns the list of those who wait for one task, and the memory of all who have. */
export class TaskFollowers {
  readonly clients = new Set<string>();
  readonly graphs = new Set<number>();
  readonly #present = new Set<Following>();

  /** `first` is the client that has submitted the task. */
  constructor(readonly first: string) {
    this.clients.add(first);
  }

  get size(): number {
    return this.#present.size;
  }

  /** Whether only graphs want the task, and nobody waits for any of them. */
  get abandoned(): boolean {
    for (const { follower } of this.#present) if (!follower.abandoned) return false;
    return this.size > 0;
  }

  add(following: Following): void {
    const { client, graph } = following.follower;
    this.#present.add(following);
    this.clients.add(client);
    if (graph !== undefined) this.graphs.add(graph);
  }

  delete(following: Following): void {
    this.#present.delete(following);
  }

  of(client: string): Following[] {
    return [...this.#present].filter(({ follower }) => follower.client === client);
  }

  /** A task that was taken over from an earlier scheduler has no follower at first. */
  has(client: string): boolean {
    return this.size === 0 ? client === this.first : this.of(client).length > 0;
  }
}
