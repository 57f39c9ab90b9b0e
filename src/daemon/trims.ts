import { type ScheduledTask, schedule } from "node-cron";
import type { Config } from "../config/index.ts";
import { loadTrim, openObjectStore, type TrimOptions, type TrimReport } from "../publish/index.ts";
import { stateDir } from "../relay/index.ts";
import { PinFiles } from "../state/index.ts";
import type { Clock } from "../time/index.ts";
import { CRON_OPTIONS } from "./cron-options.ts";
import type { HostNixSettings } from "./host-nix-settings.ts";
import { log } from "./log.ts";
import type { Commit, Service } from "./service.ts";

/** Trims the cache of that name. */
export async function trim(
  { caches }: Config,
  name: string,
  nixSettings: ReadonlyMap<string, string>,
  options: Omit<TrimOptions, "pinned">,
): Promise<TrimReport> {
  const cache = Object.hasOwn(caches, name) ? caches[name] : undefined;
  if (!cache)
    throw new Error(
      `there is no cache "${name}". These are configured: ` +
        `${Object.keys(caches).join(", ") || "none"}`,
    );
  const pinned = (await new PinFiles(stateDir()).all()).flatMap(({ paths }) => paths);
  const { trimCache } = await loadTrim();
  const store = await openObjectStore(cache.url, { tokenFile: cache.tokenFile, nixSettings });
  return trimCache(store, { ...options, pinned }).finally(() => store.close());
}

interface TrimComponents {
  readonly config: Config;
  readonly clock: Clock;
  readonly stopping: AbortSignal;
  readonly nixSettings: HostNixSettings;
  setProblem(topic: string, problem: string | undefined): void;
}

/** Owns the schedules of the caches that have a `trim` table. */
export class TrimService implements Service {
  #tasks: ScheduledTask[] = [];
  readonly #running = new Map<string, Promise<void>>();

  constructor(readonly components: TrimComponents) {}

  prepare({ caches }: Config): Commit {
    return () => {
      this.stop();
      if (this.components.stopping.aborted) return;
      for (const [name, { trim: rule }] of Object.entries(caches))
        if (rule)
          this.#tasks.push(schedule(rule.schedule, () => this.#start(name, rule), CRON_OPTIONS));
    };
  }

  stop(): void {
    for (const task of this.#tasks.splice(0)) void task.destroy();
  }

  /** A trim that was cancelled still releases its lock. */
  close(): Promise<unknown> {
    return Promise.all(this.#running.values());
  }

  #start(name: string, rule: Pick<TrimOptions, "olderThan" | "narGrace">): void {
    if (this.#running.has(name)) return;
    const { config, clock, stopping: signal, nixSettings } = this.components;
    const running = nixSettings
      .load()
      .then(() => trim(config, name, nixSettings.values, { ...rule, clock, signal }))
      .then(
        (report) => void log("info", "cache trimmed", { cache: name, ...report }),
        ({ message }: Error) => `cannot trim the cache "${name}": ${message}`,
      )
      .then((problem) => {
        this.#running.delete(name);
        if (!signal.aborted) this.components.setProblem(`trimming ${name}`, problem);
      });
    this.#running.set(name, running);
  }
}
