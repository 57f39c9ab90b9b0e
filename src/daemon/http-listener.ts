import { once } from "node:events";
import type { Server as HttpServer } from "node:http";
import type { Server } from "node:net";
import type { Clock, Timer } from "../time/index.ts";
import { log } from "./log.ts";

const DEFAULT_ADDRESS = "127.0.0.1:9465";
const RETRY_MS = 5000;

/** `address` is as the `listen` key spells it. */
export async function listenAt(server: Server, address: string): Promise<void> {
  const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(address) ?? [];
  await once(server.listen(Number(port), host || undefined), "listening").catch((cause: Error) => {
    throw new Error(`cannot listen on ${address}: ${cause.message}`, { cause });
  });
}

/** Keeps the HTTP server at the configured address. */
export class HttpListener {
  readonly #server: HttpServer;
  readonly #clock: Clock;
  #address = "";
  #retry: Timer | undefined;

  /** With `retries`, it goes on trying a port that is taken, unless it has another. */
  constructor(
    server: HttpServer,
    clock: Clock,
    readonly retries: boolean,
  ) {
    this.#clock = clock;
    this.#server = server;
    this.#server.on("error", () => {});
  }

  /** It is empty while nothing is served. */
  get address(): string {
    return this.#address;
  }

  /**
   * If the port is taken it stays where it was. That is an error only if `required`: builds matter
   * more than metrics.
   */
  async moveTo(address: string = DEFAULT_ADDRESS, required = false): Promise<void> {
    if (address === this.#address && !this.#retry) return;
    const previous = this.#address;
    const wasWaiting = this.#retry !== undefined;
    this.close();
    if (address === "") return;
    try {
      await listenAt(this.#server, address);
      this.#address = address;
      log("info", "serving HTTP", { address: this.#server.address() });
    } catch (error) {
      if (previous) await this.moveTo(previous);
      if (required) throw error;
      if (!wasWaiting) log("warn", "not serving HTTP", { reason: (error as Error).message });
      if (this.retries && !previous)
        this.#retry = this.#clock.after(RETRY_MS, () => void this.moveTo(address));
    }
  }

  close(): void {
    this.#retry?.cancel();
    this.#retry = undefined;
    if (this.#server.listening) this.#server.close().closeAllConnections();
    this.#address = "";
  }
}
