import { setTimeout as sleep } from "node:timers/promises";
import { HookDoor } from "../../build-hook/index.ts";
import { queueWorkload } from "../../provisioner/index.ts";
import { type Caller, socketPath, stateDir, VERSION } from "../../relay/index.ts";
import { FileDocuments, Scheduler } from "../../scheduler/index.ts";
import { type Config, schedulerSettings } from "../config/schema.ts";
import { answerRequest } from "../control.ts";
import { log } from "../log.ts";
import { logProvisioner, logScheduler } from "./event-log.ts";
import { Provisioning } from "./provisioning.ts";
import { requestsOf } from "./requests.ts";
import { Switchboard } from "./switchboard.ts";

const CHECK_MS = 100;

/** The scheduler as a process: its parts wired together, from taking the socket to the end of the last build. */
export class Service {
  readonly #config: Config;
  readonly #scheduler: Scheduler;
  readonly #provisioning: Provisioning;
  readonly #switchboard: Switchboard;
  #stopping = false;

  constructor(
    config: Config,
    readonly onDemand: boolean,
  ) {
    this.#config = config;
    this.#scheduler = new Scheduler(schedulerSettings(config));
    const hooks = new HookDoor(this.#scheduler, () => this.#config);
    this.#provisioning = new Provisioning(config);
    const requests = requestsOf(this.#provisioning);
    const doors = { hook: hooks.serve.bind(hooks), control: (caller: Caller) => answerRequest(caller, requests) };
    this.#switchboard = new Switchboard(doors, onDemand ? (why) => this.stop(why) : undefined);
    logScheduler(this.#scheduler);
    logProvisioner(this.#provisioning.events);
  }

  async run(): Promise<void> {
    if (!(await this.#switchboard.open(socketPath()))) return;
    await this.#provisioning.open(new FileDocuments(stateDir()), queueWorkload(this.#scheduler));
    this.#provisioning.start();
    this.#switchboard.ready();
    log("info", "listening", { socket: socketPath(), version: VERSION, pid: process.pid });
    const { callers } = this.#switchboard;
    let [busyAt, finished] = [Date.now(), false];
    this.#scheduler.events.on("finished", () => {
      finished = true;
    });
    while (!this.#stopping || callers.size > 0) {
      await sleep(CHECK_MS);
      if (this.#stopping) this.#scheduler.closePools("this scheduler is stopping");
      if (callers.size > 0 || finished || this.#provisioning.active) [busyAt, finished] = [Date.now(), false];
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
    // The next scheduler may start at any moment, and only one may provision.
    this.#provisioning.halt();
  }
}
