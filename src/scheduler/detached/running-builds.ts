import type { BuildSpec } from "../task/build-spec.ts";
import type { DetachedPipes } from "./detached-pipes.ts";
import {
  keyOf,
  parseRunningBuild,
  type RunningBuild,
  type RunningBuildFiles,
} from "./running-build.ts";

/** Why the task that has watched an adopted build is cancelled when the build's client is back. */
export class ClaimedError extends Error {}

/**
 * Owns the records of this scheduler's detached builds, and knows which adopted ones still wait for
 * their clients. `W` is what watches such a build meanwhile.
 */
export class RunningBuilds<W extends { task: object } = { task: object }> {
  /** In `restarting`, only builds that a successor could take up may start. */
  state: "running" | "restarting" | "handed-over" = "running";
  readonly #recorded = new Map<object, DetachedPipes>();
  readonly #unclaimed = new Map<RunningBuild, W>();

  constructor(readonly files: RunningBuildFiles | undefined) {}

  /** Whether a successor could take up that task's build. */
  has(task: object): boolean {
    const watchers = [...this.#unclaimed.values()];
    return this.#recorded.has(task) || watchers.some((watcher) => watcher.task === task);
  }

  /** Stores a new build, or notes an adopted one. Returns the way to forget it. */
  add(task: object, pipes: DetachedPipes, build?: RunningBuild): (keepFile?: boolean) => void {
    const { id } = pipes.address;
    if (!build || this.files?.save(id, build)) this.#recorded.set(task, pipes);
    if (this.state === "handed-over") this.handOver();
    return (keepFile) => {
      if (this.#recorded.delete(task) && !keepFile) this.files?.delete(id);
    };
  }

  /** Leaves every recorded build running, for the next scheduler. */
  handOver(): void {
    this.state = "handed-over";
    for (const pipes of this.#recorded.values()) pipes.abandon();
    this.files?.release();
  }

  /** Takes over what earlier schedulers have left. A damaged record is dropped. */
  adopt(watch: (build: RunningBuild) => W): void {
    if (this.state === "handed-over") return;
    for (const [id, stored] of this.files?.adopt() ?? []) {
      const build = parseRunningBuild(stored);
      if (build?.session.id === id) this.#unclaimed.set(build, watch(build));
      else this.files?.delete(id);
    }
  }

  /** An adopted build of that spec, which nobody has claimed. */
  find(spec: BuildSpec): { build: RunningBuild; watcher: W } | undefined {
    for (const [build, watcher] of this.#unclaimed)
      if (build.spec.drvPath === spec.drvPath && !spec.mustRun && build.key === keyOf(spec))
        return { build, watcher };
    return undefined;
  }

  /** Like `find`, and the build is then the caller's. */
  claim(spec: BuildSpec): { build: RunningBuild; watcher: W } | undefined {
    const found = this.find(spec);
    if (found) this.#unclaimed.delete(found.build);
    return found;
  }

  /** For an adopted build that nobody has claimed, and that nobody watches any more. */
  drop(build: RunningBuild): void {
    if (this.#unclaimed.delete(build)) this.files?.delete(build.session.id);
  }
}
