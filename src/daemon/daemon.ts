import { HookServer } from "../build-hook/index.ts";
import { type Config, readGatewayKey, readLogToken, readProvenanceKey } from "../config/index.ts";
import { httpServer } from "../metrics/index.ts";
import {
  gatewaySocketPath,
  parseResumePoint,
  type RelayConnection,
  socketPath,
  UNTRUSTED_GATEWAY,
  VERSION,
} from "../relay/index.ts";
import { PoolNotices } from "../scheduler/index.ts";
import type { Clock } from "../time/index.ts";
import { Components } from "./components.ts";
import { answerRequest } from "./control.ts";
import { logProvisioner, logScheduler } from "./event-log.ts";
import { shareSocket } from "./gateway.ts";
import { GatewayHandover } from "./gateway-handover.ts";
import { HttpListener } from "./http-listener.ts";
import { httpSources } from "./http-sources.ts";
import { log } from "./log.ts";
import { requestsOf } from "./requests.ts";
import { SocketRouter } from "./socket-router.ts";
import { STOP_GRACE_MS } from "./uploads.ts";

const CHECK_MS = 100;

/** The scheduler as a process, from taking the socket to the end of the last build. */
export class Daemon {
  readonly #components: Components;
  readonly #router: SocketRouter;
  readonly #gateway: SocketRouter;
  readonly #http: HttpListener;
  #busyAt: number;
  #handover: GatewayHandover | undefined;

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
    components.gateway.secretKey = readGatewayKey(components.config);
    components.logToken = readLogToken(components.config);
    components.provenance.signWith(readProvenanceKey(components.config));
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
    const { uploads, config } = this.#components;
    const startUploads = await uploads.prepare(config);
    if (!(await this.#router.open(socketPath()))) return;
    try {
      startUploads();
      await this.#start();
      log("info", "listening", { socket: socketPath(), version: VERSION, pid: process.pid });
      await this.#untilDone();
    } finally {
      this.#closeListeners();
    }
    this.#components.scheduler.close();
    this.#components.cluster.close();
    await this.#components.recorder.flush();
    await uploads.close(STOP_GRACE_MS);
    await this.#components.logs.flush();
    await this.#components.provenance.flush();
    log("info", "stopped");
  }

  /** A bad file is reported, and the old configuration stays. */
  async reload(): Promise<void> {
    const components = this.#components;
    try {
      const config = this.load();
      const fixed = (of: Config): string =>
        JSON.stringify([of.fleet, of.database, of.gateway.store, of.hydra !== undefined]);
      if (fixed(config) !== fixed(components.config))
        throw new Error(
          "changing fleet, database or gateway.store, or adding or removing [hydra], takes " +
            "a restart",
        );
      const secretKey = readGatewayKey(config);
      const provenanceKey = readProvenanceKey(config);
      const logToken = readLogToken(config);
      const configureUploads = await components.uploads.prepare(config);
      if (!this.#stopping) {
        shareSocket(gatewaySocketPath(socketPath()), config.gateway.group);
        await this.#http.moveTo(config.listen, config.listen !== components.config.listen);
      }
      components.configure(config);
      components.gateway.secretKey = secretKey;
      components.logToken = logToken;
      components.provenance.signWith(provenanceKey);
      await components.rebuilds.configure();
      configureUploads();
      await components.nixSettings.reload();
      await components.cluster.role.loadDrains();
      components.setProblem("configuration", undefined);
      log("info", "configuration reloaded");
    } catch (error) {
      components.setProblem(
        "configuration",
        `keeping the old configuration: ${(error as Error).message}`,
      );
    }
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
    for (const relay of this.#router.relays)
      void relay.write(2, Buffer.from(`\n@nix ${message}\n`));
    for (const relay of this.#relays()) relay.exit(1);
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
    this.#components.uploads.stop();
    this.#components.provisioning.halt();
    this.#components.rebuilds.stop();
    this.#components.cluster.stop();
  }

  get #stopping(): boolean {
    return this.#components.cluster.stopping;
  }

  async #start(): Promise<void> {
    const { config, cluster } = this.#components;
    const gatewaySocket = gatewaySocketPath(socketPath());
    await this.#http.moveTo(config.listen, config.listen !== undefined && !this.onDemand);
    await this.#gateway.open(gatewaySocket);
    shareSocket(gatewaySocket, config.gateway.group);
    if (!this.onDemand) await this.#components.nixSettings.load();
    await cluster.start();
    await this.#components.rebuilds.configure();
    this.#router.ready();
    this.#gateway.ready();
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
    if (!this.onDemand) this.#components.scheduler.registry.keep(this.#components.machineSet());
  }

  async #untilDone(): Promise<void> {
    const { scheduler, provisioning, cluster } = this.#components;
    const notices = new PoolNotices(scheduler);
    while (!this.#stopping || this.#hasWork) {
      await this.clock.sleep(CHECK_MS);
      this.#handover?.check();
      notices.announce();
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
