import type { Server } from "node:net";
import { dial, listen, PROTOCOL, type RelayConnection, VERSION } from "../relay/index.ts";
import type { Clock } from "../time/index.ts";

/** The service through which a scheduler asks for another's socket. */
const SUCCESSION = "succession";
const MAX_SUCCESSIONS = 10;

export type Services = Readonly<Record<string, (relay: RelayConnection) => Promise<void>>>;

/** Owns one of the scheduler's sockets, and hands each connection to the service that it names. */
export class SocketRouter {
  readonly relays = new Set<RelayConnection>();
  #server: Server | undefined;
  #waitingForStart: RelayConnection[] | undefined = [];
  #releaseSocket: (() => void) | undefined;

  /**
   * `stop` is given to a scheduler that a hook started, which gives its socket up for any other.
   */
  constructor(
    readonly clock: Clock,
    readonly services: Services,
    readonly stop: ((why: string) => void) | undefined,
  ) {}

  /** Says whether the socket is ours. */
  async open(path: string): Promise<boolean> {
    for (let tries = 0; tries < MAX_SUCCESSIONS; tries++) {
      this.#server = await listen(this.clock, path, 0o600, (relay) =>
        this.#waitingForStart ? this.#waitingForStart.push(relay) : this.#answer(relay),
      );
      if (this.#server || this.stop) return this.#server !== undefined;
      (await dial(path, { service: SUCCESSION, onFrame() {} }))?.destroy();
      await this.clock.sleep(10);
    }
    throw new Error(`another scheduler is listening at ${path}`);
  }

  /** Connections wait until this is called. */
  ready(): void {
    for (const relay of this.#waitingForStart ?? []) if (!relay.gone.aborted) this.#answer(relay);
    this.#waitingForStart = undefined;
  }

  /**
   * From now on only commands are answered. Any other connection needs a successor, which needs the
   * socket.
   */
  retire(releaseSocket: () => void): void {
    this.#releaseSocket = releaseSocket;
  }

  /** Connections that are being served stay open. */
  close(): void {
    this.#server?.close();
    this.#server = undefined;
  }

  #answer(relay: RelayConnection): void {
    const { protocol, version, service } = relay.hello;
    const serve = Object.hasOwn(this.services, service) ? this.services[service] : undefined;
    if (this.stop && this.#server && service === SUCCESSION) this.stop("drover serve has started");
    if (
      this.stop &&
      this.#server &&
      service === "hook" &&
      (version !== VERSION || protocol !== PROTOCOL)
    ) {
      this.stop(`a hook of version ${version} called`);
    }
    if (service !== "control") this.#releaseSocket?.();
    if (!this.#server) relay.hangUp();
    else if (service === SUCCESSION)
      relay.refuse(`another scheduler (pid ${process.pid}) is already listening`);
    else if (protocol !== PROTOCOL || !serve) {
      relay.refuse(
        `the running one is version ${VERSION} and cannot serve version ${version}. Restart it`,
      );
    } else {
      this.relays.add(relay);
      relay.gone.addEventListener("abort", () => this.relays.delete(relay));
      relay.accept();
      serve(relay).catch((error: Error) => {
        relay.write(2, Buffer.from(`drover: ${error.message}\n`));
        relay.exit(1);
      });
    }
  }
}
