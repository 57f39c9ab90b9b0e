import { nixSays } from "../nix/index.ts";
import { printable } from "../scheduler/index.ts";

const WIDTH = 2000;

/** Keeps the end of a build's log. Over the worker protocol Nix expects it in the error message. */
export class LogTail {
  #chunks: Buffer[] = [];
  #bytes = 0;

  constructor(readonly lines = 25) {}

  write(bytes: Buffer): void {
    if (this.lines === 0) return;
    const kept = Buffer.from(bytes.subarray(-this.lines * WIDTH));
    this.#chunks.push(kept);
    this.#bytes += kept.length;
    if (this.#bytes <= 2 * this.lines * WIDTH) return;
    this.#bytes = this.lines * WIDTH;
    this.#chunks = [Buffer.concat(this.#chunks).subarray(-this.#bytes)];
  }

  /** Leaves alone an error in which the builder has quoted the log. */
  appendTo(errorText: string): string {
    const lines = Buffer.concat(this.#chunks)
      .toString()
      .split("\n")
      .filter(Boolean)
      .slice(-this.lines);
    if (!errorText || lines.length === 0 || nixSays("logTail", errorText)) return errorText;
    const quoted = lines.map((line) => `\n> ${line.slice(0, WIDTH)}`).join("");
    return `${errorText}\nlast ${lines.length} log lines:${printable(quoted)}`;
  }
}
