import pLimit from "p-limit";
import { HookServer } from "../build-hook/index.ts";
import type { Config } from "../config/index.ts";
import { httpServer } from "../metrics/index.ts";
import {
  gatewaySocketPath,
  parseResumePoint,
  type RelayConnection,
  socketPath,
  UNTRUSTED_GATEWAY,
  VERSION,
} from "../relay/index.ts";
import type { Clock } from "../time/index.ts";
import { Components } from "./components.ts";
import { answerRequest } from "./control.ts";
import { logProvisioner, logScheduler } from "./event-log.ts";
import { GatewayHandover } from "./gateway-handover.ts";
import { HttpListener } from "./http-listener.ts";
import { httpSources } from "./http-sources.ts";
import { log } from "./log.ts";
import { requestsOf } from "./requests.ts";
import { prepareAll } from "./service.ts";
import { prepareSocketGroup } from "./socket-group.ts";
import { SocketRouter } from "./socket-router.ts";

const CHECK_MS = 100;
/** How long a cancelled client has to read its last message. */
const HANG_UP_MS = 1000;

/** The scheduler as a process, from taking the socket to the end of the last build. */
export class Daemon {
  readonly #components: Components;
  readonly #router: SocketRouter;
  readonly #gateway: SocketRouter;
  readonly #http: HttpListener;
  #busyAt: number;
  #handover: GatewayHandover | undefined;
  /** Reloads wait for the start and for each other. */
  readonly #inTurn = pLimit(1);

  constructor(
    readonly load: () => Config,
    readonly onDemand: boolean,
    readonly clock: Clock,
  ) {
    this.#busyAt = clock.now();
    const components = new Components(load(), clock, () => this.#showConfiguredMachines());
    const hooks = new HookServer(components.scheduler, () => components.config, components.uploads);
    const requests = requestsOf(components, () => ({ onDemand, listen: this.#http.address }));
    const services = {
      hook: (relay: RelayConnection) => hooks.serve(relay),
      resume: (relay: RelayConnection) => hooks.serve(relay, parseResumePoint(relay.hello.name)),
      control: (relay: RelayConnection) => answerRequest(relay, requests),
    };
    this.#components = components;
    this.#router = new SocketRouter(
      clock,
      services,
      onDemand ? (why) => this.stop(why) : undefined,
    );
    const gateway = (relay: RelayConnection): Promise<void> => components.gateway.serve(relay);
    this.#gateway = new SocketRouter(clock, { gateway, [UNTRUSTED_GATEWAY]: gateway }, undefined);
    this.#http = new HttpListener(httpServer(httpSources(components)), clock, !onDemand);
    logScheduler(components.scheduler);
    logProvisioner(components.provisioning.events);
    components.scheduler.events.on("finished", () => {
      this.#busyAt = this.clock.now();
    });
  }

  async run(): Promise<void> {
    try {
      if (!(await this.#inTurn(() => this.#start()))) return;
      log("info", "listening", { socket: socketPath(), version: VERSION, pid: process.pid });
      await this.#untilDone();
    } finally {
      this.#closeListeners();
    }
    for (const service of this.#components.services) await service.close?.();
    log("info", "stopped");
  }

  /** A bad file is reported, and then nothing changes. */
  async reload(): Promise<void> {
    const problem = await this.#inTurn(() => this.#reload()).then(
      () => void log("info", "configuration reloaded"),
      ({ message }: Error) => `keeping the old configuration: ${message}`,
    );
    this.#components.setProblem("configuration", problem);
  }

  /**
   * Fails the builds that a stopping scheduler is still running. A hook that was merely cut off
   * would look for a successor.
   */
  cancel(why: string): void {
    log("info", "cancelling all builds", { reason: why });
    this.#handover?.close();
    const message = JSON.stringify({
      action: "msg",
      level: 0,
      msg: `drover: the scheduler was told to cancel its builds (${why})`,
    });
    for (const relay of this.#router.relays) relay.write(2, Buffer.from(`\n@nix ${message}\n`));
    for (const relay of this.#relays()) {
      relay.exit(1);
      this.clock.after(HANG_UP_MS, () => relay.destroy());
    }
    const reason = new Error(`the scheduler was told to cancel its builds (${why})`);
    this.#components.gateway.graphs?.cancelAll(reason);
    for (const task of this.#components.scheduler.tasks) task.cancel(reason);
  }

  /** Lets accepted builds finish, and takes no more hooks. The gateway serves on for a while. */
  stop(why: string): void {
    if (this.#stopping) return;
    log("info", "draining", { reason: why });
    // The next scheduler may start at any moment. It needs the sockets and the port, and only one
    // may provision.
    this.#handover = this.#beginHandover();
    this.#router.retire(() => this.#closeListeners());
    this.#components.stop();
  }

  get #stopping(): boolean {
    return this.#components.stopping.aborted;
  }

  /** Returns false if another scheduler has the socket. */
  async #start(): Promise<boolean> {
    const { config, cluster, services, nixSettings } = this.#components;
    const gatewaySocket = gatewaySocketPath(socketPath());
    const commit = await prepareAll(services, config);
    const shareSocket = prepareSocketGroup(gatewaySocket, config.gateway.group);
    if (!(await this.#router.open(socketPath()))) return false;
    commit();
    await this.#http.moveTo(config.listen, config.listen !== undefined && !this.onDemand);
    await this.#gateway.open(gatewaySocket);
    shareSocket();
    if (!this.onDemand) await nixSettings.load();
    await cluster.start();
    for (const service of services) await service.start?.();
    this.#router.ready();
    this.#gateway.ready();
    return true;
  }

  async #reload(): Promise<void> {
    const { config: old, cluster, services, nixSettings } = this.#components;
    const config = this.load();
    const fixed = (of: Config): string =>
      JSON.stringify([of.fleet, of.database, of.gateway.store, of.hydra !== undefined]);
    if (fixed(config) !== fixed(old))
      throw new Error(
        "changing fleet, database or gateway.store, or adding or removing [hydra], takes a restart",
      );
    const commit = await prepareAll(services, config);
    const shareSocket = prepareSocketGroup(gatewaySocketPath(socketPath()), config.gateway.group);
    // The sockets and the port of a scheduler that is stopping may be its successor's by now.
    if (!this.#stopping) {
      // This is the last step that can fail, and it goes back to the old address if it does.
      await this.#http.moveTo(config.listen, config.listen !== old.listen);
      shareSocket();
    }
    commit();
    await nixSettings.reload();
    for (const service of services) await service.start?.();
    await cluster.role.loadDrains();
  }

  #beginHandover(): GatewayHandover {
    const components = this.#components;
    const stoppedAt = this.clock.now();
    const relays = this.#relays();
    const hasEarlierWork = (): boolean =>
      relays.some(({ gone }) => !gone.aborted) ||
      [...components.scheduler.tasks].some(({ since }) => since <= stoppedAt) ||
      (components.gateway.graphs?.statuses() ?? []).some(({ startedAt }) => startedAt <= stoppedAt);
    const path = gatewaySocketPath(socketPath());
    return new GatewayHandover(this.clock, this.#gateway, path, hasEarlierWork);
  }

  #closeListeners(): void {
    this.#handover?.release();
    for (const listener of [this.#gateway, this.#http, this.#router]) listener.close();
  }

  #relays(): RelayConnection[] {
    return [...this.#router.relays, ...this.#gateway.relays];
  }

  get #hasWork(): boolean {
    const components = this.#components;
    if (components.rebuilds.busy) return true;
    return (
      this.#relays().length +
        components.scheduler.tasks.size +
        (components.gateway.graphs?.size ?? 0) >
      0
    );
  }

  /**
   * Asking Nix for its list takes time that a waiting hook would pay for, and that hook brings the
   * list anyway.
   */
  #showConfiguredMachines(): void {
    if (!this.onDemand) this.#components.scheduler.machines.keep(this.#components.machineSet());
  }

  async #untilDone(): Promise<void> {
    const { scheduler, provisioning, cluster } = this.#components;
    while (!this.#stopping || this.#hasWork) {
      await this.clock.sleep(CHECK_MS);
      this.#handover?.check();
      if (cluster.leadersReport) provisioning.forget();
      if (this.#hasWork || provisioning.active) this.#busyAt = this.clock.now();
      if (this.#stopping) scheduler.closePools("this scheduler is stopping");
      else if (this.onDemand && this.#isIdle) this.stop("idle");
    }
  }

  get #isIdle(): boolean {
    const { config, uploads } = this.#components;
    const idleMs = this.clock.now() - this.#busyAt;
    return idleMs > config.idleTimeout && !uploads.wantsToStay(idleMs);
  }
}
