import * as fs from "node:fs";
import { uptime } from "node:os";
import { join } from "node:path";
import type { Clock } from "../time/index.ts";
import { isOtherLiveProcess } from "./process-alive.ts";

/** The name carries the format's version. Each file is named by its owner's pid and an id. */
const DIRECTORY = "running-v1";
const NOBODY = 0;

/**
 * Owns this scheduler's files about builds that run detached on builders. They only have to outlive
 * the process, so nothing is synced, and a write costs a tenth of a millisecond.
 */
export class RunningBuildFiles {
  readonly #directory: string;
  readonly #own = new Set<string>();

  constructor(
    stateDirectory: string,
    readonly clock: Clock,
    /** Is told why a build could not be recorded, and is called without a reason when one was. */
    readonly setProblem: (reason: string | undefined) => void,
  ) {
    this.#directory = join(stateDirectory, DIRECTORY);
  }

  save(id: string, build: object): boolean {
    try {
      if (!fs.existsSync(this.#directory))
        fs.mkdirSync(this.#directory, { recursive: true, mode: 0o700 });
      fs.writeFileSync(this.#path(process.pid, id), JSON.stringify(build), { mode: 0o600 });
      this.#own.add(id);
      this.setProblem(undefined);
    } catch (error) {
      attempt(() => fs.unlinkSync(this.#path(process.pid, id)));
      this.setProblem((error as Error).message);
    }
    return this.#own.has(id);
  }

  delete(id: string): void {
    if (this.#own.delete(id)) attempt(() => fs.unlinkSync(this.#path(process.pid, id)));
  }

  release(): void {
    for (const id of this.#own)
      attempt(() => fs.renameSync(this.#path(process.pid, id), this.#path(NOBODY, id)));
    this.#own.clear();
  }

  /** The records of all schedulers, also of those that have ended. */
  peek(): unknown[] {
    const read = (name: string): unknown =>
      attempt(() => JSON.parse(fs.readFileSync(join(this.#directory, name), "utf8")));
    return (attempt(() => fs.readdirSync(this.#directory)) ?? []).map(read);
  }

  /** Of two schedulers that try, the one whose rename succeeds has the file. */
  adopt(): Map<string, unknown> {
    const adopted = new Map<string, unknown>();
    for (const name of attempt(() => fs.readdirSync(this.#directory)) ?? []) {
      const [, owner, id = ""] = /^(\d+)-(\w+)\.json$/.exec(name) ?? [];
      if (!owner || this.#own.has(id) || this.#isTaken(Number(owner), id)) continue;
      const path = this.#path(process.pid, id);
      attempt(() => {
        fs.renameSync(join(this.#directory, name), path);
        this.#own.add(id);
        adopted.set(
          id,
          attempt(() => JSON.parse(fs.readFileSync(path, "utf8"))),
        );
      });
    }
    return adopted;
  }

  /** After a reboot, the owner's pid may be that of any other process. */
  #isTaken(owner: number, id: string): boolean {
    const changedAt = attempt(() => fs.statSync(this.#path(owner, id)).ctimeMs) ?? 0;
    return isOtherLiveProcess(owner) && changedAt > this.clock.now() - uptime() * 1000;
  }

  #path(owner: number, id: string): string {
    return join(this.#directory, `${owner}-${id}.json`);
  }
}

/** A file that cannot be used costs a rebuild at worst. */
function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
