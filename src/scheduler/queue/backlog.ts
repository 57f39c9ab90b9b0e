import type { Needs } from "../../machines/index.ts";

interface Postponed<R> {
  readonly roster: R;
  readonly needs: Needs;
  readonly expiresAt: number;
}

/** Builds that were offered and not taken yet. Each counts once, until it is taken or stops being offered. */
export class Backlog<R> {
  readonly #builds = new Map<string, Postponed<R>>();

  note(key: string, build: Postponed<R>): void {
    this.#builds.set(key, build);
  }

  drop(key: string): void {
    this.#builds.delete(key);
  }

  current(now: number): Postponed<R>[] {
    for (const [key, { expiresAt }] of this.#builds) if (expiresAt <= now) this.#builds.delete(key);
    return [...this.#builds.values()];
  }
}
