import { writeStopMarker } from "../relay/index.ts";
import type { Clock, Timer } from "../time/index.ts";
import { log } from "./log.ts";
import type { SocketRouter } from "./socket-router.ts";

/** Well within the time for which a relay believes the marker. */
const MARK_EVERY_MS = 5000;

/**
 * Owns the gateway's socket while the scheduler stops. New clients are served for as long as work
 * from before the stop keeps the process alive anyway. After that they wait for a successor, since
 * a stream of them would keep out for ever one that starts only after this process has exited.
 */
export class GatewayDrain {
  readonly #timer: Timer;
  #state: "serving" | "closed" | "released" = "serving";

  constructor(
    readonly clock: Clock,
    readonly router: Pick<SocketRouter, "close">,
    readonly socketPath: string,
    readonly hasEarlierWork: () => boolean,
  ) {
    this.#timer = clock.every(MARK_EVERY_MS, () => this.#state === "closed" && this.#mark());
  }

  /** To be called often. It closes the socket once the work from before the stop is done. */
  check(): void {
    if (this.#state === "serving" && !this.hasEarlierWork()) this.close();
  }

  /** New clients wait from now on, for as long as this scheduler lives and a little longer. */
  close(): void {
    if (this.#state !== "serving") return;
    this.#state = "closed";
    // The marker comes first, so that a relay always finds either it or the socket.
    this.#mark();
    this.router.close();
    log("info", "new gateway clients wait for the next scheduler");
  }

  /** A successor is taking the sockets, or this scheduler is exiting. */
  release(): void {
    if (this.#state === "released") return;
    this.#state = "released";
    this.#timer.cancel();
    this.#mark();
    this.router.close();
  }

  #mark(): void {
    try {
      writeStopMarker(this.socketPath, this.clock.now());
    } catch (error) {
      const reason = (error as Error).message;
      log("warn", "cannot tell gateway clients to wait for the next scheduler", { reason });
    }
  }
}
