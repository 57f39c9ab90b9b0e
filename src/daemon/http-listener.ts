import { once } from "node:events";
import type { Server } from "node:http";
import { httpServer } from "../metrics/index.ts";
import type { Components } from "./components.ts";
import { httpSources } from "./http-sources.ts";
import { log } from "./log.ts";

const DEFAULT_ADDRESS = "127.0.0.1:9465";

/** Keeps the HTTP server at the configured address. */
export class HttpListener {
  readonly #server: Server;
  #address = "";

  constructor(components: Components) {
    this.#server = httpServer(httpSources(components));
    this.#server.on("error", () => {});
  }

  /**
   * If the port is taken it stays where it was. That is an error only if `required`: builds matter
   * more than metrics.
   */
  async moveTo(address: string = DEFAULT_ADDRESS, required = false): Promise<void> {
    if (address === this.#address) return;
    const previous = this.#address;
    this.close();
    if (address === "") return;
    const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(address) ?? [];
    try {
      await once(this.#server.listen(Number(port), host || undefined), "listening");
      this.#address = address;
      log("info", "serving HTTP", { address: this.#server.address() });
    } catch (error) {
      if (previous) await this.moveTo(previous);
      if (required) throw new Error(`cannot listen on ${address}: ${(error as Error).message}`);
      log("warn", "not serving HTTP", { reason: (error as Error).message });
    }
  }

  close(): void {
    if (this.#server.listening) this.#server.close().closeAllConnections();
    this.#address = "";
  }
}
