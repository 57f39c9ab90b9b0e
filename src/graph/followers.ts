import type { LogEvent } from "../nix/index.ts";
import type { BuildSubscriber, BuildTask } from "../scheduler/index.ts";

export interface StepCounts {
  readonly total: number;
  readonly done: number;
  /** On a machine. Steps that wait for a slot are not counted. */
  readonly running: number;
  readonly failed: number;
}

/** A client that is waiting for a graph. */
export interface GraphFollower {
  report(event: LogEvent): void;
  progress(counts: StepCounts): void;
  /** Makes the subscriber for one more step. */
  subscriber(): BuildSubscriber;
}

/** Subscribes each of a graph's followers to each of its tasks, while both come and go. */
export class Followers {
  readonly #followers = new Set<GraphFollower>();
  readonly #tasks = new Map<BuildTask, Map<GraphFollower, BuildSubscriber>>();

  readonly #said = new Set<string>();

  get size(): number {
    return this.#followers.size;
  }

  add(follower: GraphFollower): void {
    this.#followers.add(follower);
    for (const [task, by] of this.#tasks) by.set(follower, subscribe(follower, task));
  }

  delete(follower: GraphFollower): void {
    this.#followers.delete(follower);
    for (const [task, by] of this.#tasks) {
      const subscriber = by.get(follower);
      if (subscriber) task.subscribers.delete(subscriber);
      by.delete(follower);
    }
  }

  /** Returns the function that ends these subscriptions. */
  watch(task: BuildTask): () => void {
    // The runner of an earlier plan may be watching it.
    if (this.#tasks.has(task)) return () => {};
    const by = new Map([...this.#followers].map((each) => [each, subscribe(each, task)]));
    this.#tasks.set(task, by);
    return () => {
      this.#tasks.delete(task);
      for (const subscriber of by.values()) task.subscribers.delete(subscriber);
    };
  }

  /** A warning about a substituter comes with each query, and is passed on once. */
  report(event: LogEvent): void {
    if (event.action === "msg" && this.#said.size === this.#said.add(event.msg).size) return;
    for (const follower of this.#followers) follower.report(event);
  }

  progress(counts: StepCounts): void {
    for (const follower of this.#followers) follower.progress(counts);
  }
}

function subscribe(follower: GraphFollower, task: BuildTask): BuildSubscriber {
  const subscriber = follower.subscriber();
  task.subscribers.add(subscriber);
  return subscriber;
}
