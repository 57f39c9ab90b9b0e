import { setTimeout as sleep } from "node:timers/promises";
import { HookDoor } from "../../build-hook/index.ts";
import { socketPath, VERSION } from "../../relay/index.ts";
import { Scheduler, type Settings } from "../../scheduler/index.ts";
import type { Config } from "../config/schema.ts";
import { log } from "../log.ts";
import { logScheduler } from "./journal.ts";
import { Switchboard } from "./switchboard.ts";

const CHECK_MS = 100;

/** The scheduler as a process: its parts wired together, from taking the socket to the end of the last build. */
export class Service {
  readonly #config: Config;
  readonly #scheduler: Scheduler;
  readonly #switchboard: Switchboard;
  #stopping = false;

  constructor(
    config: Config,
    readonly onDemand: boolean,
  ) {
    this.#config = config;
    this.#scheduler = new Scheduler(schedulerSettings(config));
    const hooks = new HookDoor(this.#scheduler, () => this.#config);
    const doors = { hook: hooks.serve.bind(hooks) };
    this.#switchboard = new Switchboard(doors, onDemand ? (why) => this.stop(why) : undefined);
    logScheduler(this.#scheduler);
  }

  async run(): Promise<void> {
    if (!(await this.#switchboard.open(socketPath()))) return;
    log("info", "listening", { socket: socketPath(), version: VERSION, pid: process.pid });
    const { callers } = this.#switchboard;
    let [busyAt, finished] = [Date.now(), false];
    this.#scheduler.events.on("finished", () => {
      finished = true;
    });
    while (!this.#stopping || callers.size > 0) {
      await sleep(CHECK_MS);
      if (callers.size > 0 || finished) [busyAt, finished] = [Date.now(), false];
      if (this.onDemand && !this.#stopping && Date.now() - busyAt > this.#config.idleTimeout) this.stop("idle");
    }
    this.#scheduler.close();
    log("info", "stopped");
  }

  /** The first time, lets accepted builds finish and takes no more. The second time, cancels them. */
  stop(why: string): void {
    log("info", this.#stopping ? "cancelling all builds" : "draining", { reason: why });
    if (this.#stopping) for (const caller of this.#switchboard.callers) caller.hangUp();
    this.#stopping = true;
    this.#switchboard.close();
  }
}

export function schedulerSettings({ maxAttempts, connectTimeout, keepAliveTimeout, stallTimeout }: Config): Settings {
  return { maxAttempts, connectTimeoutMs: connectTimeout, deadAfterMs: keepAliveTimeout, stallMs: stallTimeout };
}
