import pLimit from "p-limit";
import { HookServer } from "../build-hook/index.ts";
import type { Config } from "../config/index.ts";
import { httpServer } from "../metrics/index.ts";
import {
  CLIENT_REQUEST,
  gatewaySocketPath,
  parseResumePoint,
  type RelayConnection,
  socketPath,
  UNTRUSTED_GATEWAY,
  VERSION,
} from "../relay/index.ts";
import type { Clock } from "../time/index.ts";
import { waitAtMost } from "../time/index.ts";
import { clientRequestService } from "./client-requests.ts";
import { Components } from "./components.ts";
import { answerRequest } from "./control.ts";
import { logProvisioner, logScheduler } from "./event-log.ts";
import { GatewayDrain } from "./gateway-drain.ts";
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
/** How long a stopping scheduler goes on with uploads. The rest is left to the next one. */
const STOP_GRACE_MS = 10_000;
const MAX_HAND_OVER_MS = 3000;
/** A client of the gateway that has asked for nothing for this long does not hold up a stop. */
const IDLE_CLIENT_MS = 3000;
/**
 * How long an adopted build waits for its client. That of a graph waits as long as a graph does.
 */
const CLAIM_MS = 15_000;

/** The scheduler as a process, from taking the socket to the end of the last build. */
export class Daemon {
  readonly #components: Components;
  readonly #router: SocketRouter;
  readonly #gateway: SocketRouter;
  readonly #http: HttpListener;
  #busyAt: number;
  #gatewayDrain: GatewayDrain | undefined;
  /** In `wanted`, the builds go to a successor as soon as none would be lost by that. */
  #handOver: "unwanted" | "wanted" | "done" = "unwanted";
  readonly #activeAt = new WeakMap<RelayConnection, { at: number; received: number }>();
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
      resume: (relay: RelayConnection) => {
        this.#adopt();
        return hooks.serve(relay, parseResumePoint(relay.hello.name));
      },
      control: (relay: RelayConnection) => answerRequest(relay, requests),
    };
    this.#components = components;
    this.#router = new SocketRouter(
      clock,
      services,
      onDemand ? (why) => this.stop(why) : undefined,
    );
    const gateway = (relay: RelayConnection): Promise<void> => {
      this.#adopt();
      return components.gateway.serve(relay);
    };
    const forClients = {
      gateway,
      [UNTRUSTED_GATEWAY]: gateway,
      [CLIENT_REQUEST]: clientRequestService(components),
    };
    this.#gateway = new SocketRouter(clock, forClients, undefined);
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
    if (this.#handOver === "done") await waitAtMost(this.clock, MAX_HAND_OVER_MS, this.#close(0));
    else await this.#close(STOP_GRACE_MS);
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
    this.#gatewayDrain?.close();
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
    this.#gatewayDrain = this.#drainGateway();
    this.#router.retire(() => {
      this.#handOver = this.#handOver === "done" ? "done" : "wanted";
      this.#tryHandOver();
      this.#closeListeners();
    });
    this.#components.stop();
  }

  /**
   * Exits as soon as a successor could go on with everything. Until then it serves as usual, but
   * starts no build that it would have to wait for.
   */
  restart(why: string): void {
    if (this.#handOver !== "unwanted") return;
    const { scheduler } = this.#components;
    log("info", "restarting", { reason: why, waitingFor: scheduler.boundTasks.length });
    this.#handOver = "wanted";
    scheduler.prepareHandOver();
  }

  /** Says whether the builds have been handed over. */
  #tryHandOver(): boolean {
    if (this.#handOver !== "wanted") return this.#handOver === "done";
    const { scheduler, rebuilds } = this.#components;
    const isBound =
      scheduler.boundTasks.length > 0 ||
      rebuilds.busy ||
      [...this.#router.relays].some(({ hello }) => hello.service === "control") ||
      [...this.#gateway.relays].some((relay) => !relay.canResume && this.#isActive(relay));
    if (isBound) return false;
    log("info", "handing over", { builds: scheduler.tasks.size });
    this.#handOver = "done";
    scheduler.handOver();
    this.stop("a restart");
    return true;
  }

  #adopt(): void {
    const { scheduler, config } = this.#components;
    if (this.#stopping) return;
    const graphMs = Math.max(CLAIM_MS, config.gateway.gracePeriod);
    scheduler.adopt(({ origin }) => (origin === "graph" ? graphMs : CLAIM_MS));
  }

  async #close(graceMs: number): Promise<void> {
    for (const service of this.#components.services) await service.close?.(graceMs);
  }

  /** Whether a client of the gateway is waiting for an answer, or has had one a moment ago. */
  #isActive(relay: RelayConnection): boolean {
    if (relay.hello.service === CLIENT_REQUEST) return false;
    const now = this.clock.now();
    const { received, unanswered, gone } = relay;
    const last = this.#activeAt.get(relay);
    if (unanswered > 0 || last?.received !== received)
      this.#activeAt.set(relay, { at: now, received });
    return !gone.aborted && now - (this.#activeAt.get(relay)?.at ?? now) < IDLE_CLIENT_MS;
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
    // Before the provisioner starts, which must see that their machines are busy.
    this.#adopt();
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

  #drainGateway(): GatewayDrain {
    const components = this.#components;
    const stoppedAt = this.clock.now();
    const hooks = [...this.#router.relays];
    const clients = [...this.#gateway.relays];
    const hasEarlierWork = (): boolean =>
      hooks.some(({ gone }) => !gone.aborted) ||
      clients.some((relay) => this.#isActive(relay)) ||
      [...components.scheduler.tasks].some(({ since }) => since <= stoppedAt) ||
      (components.gateway.graphs?.statuses() ?? []).some(({ startedAt }) => startedAt <= stoppedAt);
    const path = gatewaySocketPath(socketPath());
    return new GatewayDrain(this.clock, this.#gateway, path, hasEarlierWork);
  }

  #closeListeners(): void {
    this.#gatewayDrain?.release();
    for (const listener of [this.#gateway, this.#http, this.#router]) listener.close();
  }

  #relays(): RelayConnection[] {
    return [...this.#router.relays, ...this.#gateway.relays];
  }

  get #hasWork(): boolean {
    const components = this.#components;
    if (components.rebuilds.busy) return true;
    const { scheduler, gateway } = components;
    const isServed = (relay: RelayConnection): boolean => !this.#stopping || this.#isActive(relay);
    return (
      this.#router.relays.size + scheduler.tasks.size + (gateway.graphs?.size ?? 0) > 0 ||
      [...this.#gateway.relays].some(isServed)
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
    let hadPredecessor = false;
    while (!this.#stopping || this.#hasWork) {
      await this.clock.sleep(CHECK_MS);
      if (this.#tryHandOver()) return;
      if (cluster.isPredecessorStopping || hadPredecessor) this.#adopt();
      hadPredecessor = cluster.isPredecessorStopping;
      this.#gatewayDrain?.check();
      if (cluster.leadersReport) provisioning.forget();
      if (this.#hasWork || provisioning.active) this.#busyAt = this.clock.now();
      if (this.#stopping && this.#handOver !== "done")
        scheduler.closePools("this scheduler is stopping");
      else if (this.onDemand && this.#isIdle) this.stop("idle");
    }
  }

  get #isIdle(): boolean {
    const { config, uploads } = this.#components;
    const idleMs = this.clock.now() - this.#busyAt;
    return idleMs > config.idleTimeout && !uploads.wantsToStay(idleMs);
  }
}
