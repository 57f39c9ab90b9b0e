import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** The network between two hosts: a TCP proxy that counts bytes, and can be slow or go silent. */
export class Link {
  sent = 0;
  received = 0;
  connections = 0;
  /** While true, nothing gets through and nothing is refused. */
  dropping = false;
  /** While true, new connections are reset. */
  refusing = false;
  #sockets = new Set();
  #pairs = [];
  #trips = [];

  /** When each direction has carried all that it was given so far. */
  #freeAt = { sent: 0, received: 0 };

  constructor(targetPort, roundTripMs = 0, bitsPerSecond = Number.POSITIVE_INFINITY) {
    this.bitsPerSecond = bitsPerSecond;
    this.server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
      if (this.refusing) return near.resetAndDestroy();
      const far = connect({
        port: targetPort,
        host: "127.0.0.1",
        noDelay: true,
        allowHalfOpen: true,
      });
      this.connections++;
      this.#pairs.push({ near, far });
      this.#carry(near, far, "sent", roundTripMs / 2);
      this.#carry(far, near, "received", roundTripMs / 2);
    });
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    this.port = this.server.address().port;
    return this;
  }

  /** Runs `action` once, in place of passing on the data that takes a counter past `bytes`. */
  after(counter, bytes, action) {
    this.#trips.push({ counter, bytes, action });
  }

  /** Holds everything back for a while, as when packets are lost and sent again. */
  async pause(ms) {
    for (const socket of this.#sockets) socket.pause();
    await sleep(ms);
    for (const socket of this.#sockets) socket.resume();
  }

  /** Makes the present connections silent for good. New ones work. Returns their client sides. */
  abandon() {
    return this.#pairs.splice(0).map(({ near, far }) => {
      for (const socket of [near, far]) socket.removeAllListeners().on("error", () => {});
      return near;
    });
  }

  /** Resets the client's side of each connection. The server's side stays open. */
  cut() {
    for (const near of this.abandon()) near.destroy();
  }

  /** Resets both sides of each connection, and new ones until the returned function is called. */
  reset() {
    this.refusing = true;
    for (const { near, far } of this.#pairs.splice(0))
      for (const socket of [near, far]) socket.destroy();
    return () => {
      this.refusing = false;
    };
  }

  close() {
    this.server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Returns the milliseconds until those bytes have crossed. A late timer is made up for. */
  #occupy(counter, bytes) {
    const now = performance.now();
    this.#freeAt[counter] =
      Math.max(this.#freeAt[counter], now - 3) + (8000 * bytes) / this.bitsPerSecond;
    return this.#freeAt[counter] - now;
  }

  #carry(from, to, counter, delayMs) {
    const later = (action) => (delayMs > 0 ? setTimeout(action, delayMs) : action());
    this.#sockets.add(from);
    from.on("data", (chunk) => {
      this[counter] += chunk.length;
      const trip = this.#trips.find(
        (candidate) => candidate.counter === counter && this[counter] > candidate.bytes,
      );
      if (trip) {
        this.#trips.splice(this.#trips.indexOf(trip), 1);
        from.pause();
        Promise.resolve(trip.action()).then(() => {
          if (!this.dropping) to.write(chunk);
          from.resume();
        });
      } else if (this.bitsPerSecond < Number.POSITIVE_INFINITY) {
        from.pause();
        setTimeout(
          () => {
            later(() => to.write(chunk));
            from.resume();
          },
          this.#occupy(counter, chunk.length),
        );
      } else if (!this.dropping) later(() => to.write(chunk));
    });
    from.on("end", () => this.dropping || later(() => to.end()));
    from.on("error", () => this.dropping || later(() => to.destroy()));
    from.on("close", () => this.#sockets.delete(from));
  }
}
