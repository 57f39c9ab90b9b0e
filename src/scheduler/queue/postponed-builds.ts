import { describeNeeds, type Needs } from "../../machines/index.ts";

export interface PostponedBuild<R> {
  readonly machineSet: R;
  readonly needs: Needs;
  readonly expiresAt: number;
}

interface Kind<R> {
  readonly machineSet: R;
  readonly needs: Needs;
  readonly count: number;
}

/**
 * Builds that were offered and not taken yet. Each counts once, until it is taken or stops being
 * offered.
 */
export class PostponedBuilds<R extends { readonly id: number }> {
  readonly #builds = new Map<string, PostponedBuild<R>>();

  note(key: string, build: PostponedBuild<R>): void {
    this.#builds.set(key, build);
  }

  drop(key: string): void {
    this.#builds.delete(key);
  }

  /** How many there are of each kind. */
  kinds(now: number): Kind<R>[] {
    const kinds = new Map<string, Kind<R>>();
    for (const [key, { machineSet, needs, expiresAt }] of this.#builds) {
      const id = `${machineSet.id} ${describeNeeds(needs)}`;
      if (expiresAt <= now) this.#builds.delete(key);
      else kinds.set(id, { machineSet, needs, count: (kinds.get(id)?.count ?? 0) + 1 });
    }
    return [...kinds.values()];
  }
}
