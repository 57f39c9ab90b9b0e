import { setTimeout as sleep } from "node:timers/promises";
import { HookDoor } from "../../build-hook/index.ts";
import { type Caller, gatewaySocketPath, parseResumePoint, socketPath, VERSION } from "../../relay/index.ts";
import type { Config } from "../config/schema.ts";
import { answerRequest } from "../control.ts";
import { log } from "../log.ts";
import { logProvisioner, logScheduler } from "./event-log.ts";
import { gatewayDoor, shareSocket } from "./gateway.ts";
import { Parts } from "./parts.ts";
import { requestsOf } from "./requests.ts";
import { Switchboard } from "./switchboard.ts";
import { Web } from "./web.ts";

const CHECK_MS = 100;

/** The scheduler as a process, from taking the socket to the end of the last build. */
export class Service {
  readonly #parts: Parts;
  readonly #switchboard: Switchboard;
  readonly #gateway: Switchboard;
  readonly #web: Web;
  #busyAt = Date.now();

  constructor(
    readonly load: () => Config,
    readonly onDemand: boolean,
  ) {
    const parts = new Parts(load());
    const hooks = new HookDoor(parts.scheduler, () => parts.config);
    const requests = requestsOf(parts);
    const doors = {
      hook: (caller: Caller) => hooks.serve(caller),
      resume: (caller: Caller) => hooks.serve(caller, parseResumePoint(caller.hello.name)),
      control: (caller: Caller) => answerRequest(caller, requests),
    };
    this.#parts = parts;
    this.#switchboard = new Switchboard(doors, onDemand ? (why) => this.stop(why) : undefined);
    this.#gateway = new Switchboard({ gateway: gatewayDoor(parts) }, undefined);
    this.#web = new Web(parts);
    logScheduler(parts.scheduler);
    logProvisioner(parts.provisioning.events);
    parts.scheduler.events.on("finished", () => {
      this.#busyAt = Date.now();
    });
  }

  async run(): Promise<void> {
    if (!(await this.#switchboard.open(socketPath()))) return;
    try {
      await this.#start();
      log("info", "listening", { socket: socketPath(), version: VERSION, pid: process.pid });
      await this.#untilDone();
    } finally {
      this.#closeDoors();
    }
    this.#parts.scheduler.close();
    this.#parts.cluster.close();
    await this.#parts.recorder.flush();
    log("info", "stopped");
  }

  /** A bad file is reported, and the old configuration stays. */
  async reload(): Promise<void> {
    const parts = this.#parts;
    try {
      const config = this.load();
      const fixed = (of: Config): string =>
        JSON.stringify([of.fleet, of.database, of.gateway.store, of.hydra !== undefined]);
      if (fixed(config) !== fixed(parts.config))
        throw new Error("changing fleet, database or gateway.store, or adding or removing [hydra], takes a restart");
      if (!this.#stopping) {
        shareSocket(gatewaySocketPath(socketPath()), config.gateway.group);
        await this.#web.moveTo(config.listen, config.listen !== parts.config.listen);
      }
      parts.configure(config);
      this.#showConfiguredMachines();
      await parts.cluster.member.loadDrains();
      parts.complain("configuration", undefined);
      log("info", "configuration reloaded");
    } catch (error) {
      parts.complain("configuration", `keeping the old configuration: ${(error as Error).message}`);
    }
  }

  /** Fails the builds that a stopping scheduler is still running. A hook that was merely cut off would look for a successor. */
  cancel(why: string): void {
    log("info", "cancelling all builds", { reason: why });
    const message = JSON.stringify({
      action: "msg",
      level: 0,
      msg: `drover: the scheduler was told to cancel its builds (${why})`,
    });
    for (const caller of this.#switchboard.callers) void caller.write(2, Buffer.from(`\n@nix ${message}\n`));
    for (const caller of this.#callers()) caller.exit(1);
  }

  /** Lets accepted builds finish, and takes no more. */
  stop(why: string): void {
    if (this.#stopping) return;
    log("info", "draining", { reason: why });
    // The next scheduler may start at any moment. It needs the sockets and the port, and only one may provision.
    this.#gateway.close();
    this.#switchboard.retire(() => this.#closeDoors());
    this.#parts.provisioning.halt();
    this.#parts.cluster.stop();
  }

  get #stopping(): boolean {
    return this.#parts.cluster.stopping;
  }

  async #start(): Promise<void> {
    const { config, cluster } = this.#parts;
    const gatewaySocket = gatewaySocketPath(socketPath());
    await this.#web.moveTo(config.listen, config.listen !== undefined && !this.onDemand);
    await this.#gateway.open(gatewaySocket);
    shareSocket(gatewaySocket, config.gateway.group);
    this.#showConfiguredMachines();
    await cluster.start();
    this.#switchboard.ready();
    this.#gateway.ready();
  }

  #closeDoors(): void {
    for (const door of [this.#gateway, this.#web, this.#switchboard]) door.close();
  }

  #callers(): Caller[] {
    return [...this.#switchboard.callers, ...this.#gateway.callers];
  }

  /** Asking Nix for its list takes time that a waiting hook would pay for, and that hook brings the list anyway. */
  #showConfiguredMachines(): void {
    if (!this.onDemand) this.#parts.scheduler.farm.keep(this.#parts.roster());
  }

  async #untilDone(): Promise<void> {
    const { scheduler, provisioning, cluster } = this.#parts;
    while (!this.#stopping || this.#callers().length > 0) {
      await sleep(CHECK_MS);
      if (!cluster.leading && cluster.leadersReport) provisioning.forget();
      if (this.#callers().length > 0 || provisioning.active) this.#busyAt = Date.now();
      if (this.#stopping) scheduler.closePools("this scheduler is stopping");
      else if (this.onDemand && Date.now() - this.#busyAt > this.#parts.config.idleTimeout) this.stop("idle");
    }
  }
}
