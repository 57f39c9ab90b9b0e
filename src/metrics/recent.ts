import type { FinishedBuild } from "../scheduler/index.ts";

const MAX_BUILDS = 3000;

/** Owns the latest finished builds, which the timeline shows. */
export class RecentBuilds {
  readonly #builds: FinishedBuild[] = [];

  add(build: FinishedBuild): void {
    if (this.#builds.push(build) > MAX_BUILDS) this.#builds.shift();
  }

  since(time: number): FinishedBuild[] {
    return this.#builds.filter(({ spans }) => (spans.at(-1)?.end ?? 0) >= time);
  }
}
