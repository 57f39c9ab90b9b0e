import { nixSays } from "../nix/index.ts";
import { printable } from "../scheduler/index.ts";

const LINES = 25;
const WIDTH = 2000;

/** Keeps the end of a build's log. Over the worker protocol Nix expects it in the error message. */
export class LogTail {
  #chunks: Buffer[] = [];
  #bytes = 0;

  write(bytes: Buffer): void {
    const kept = Buffer.from(bytes.subarray(-LINES * WIDTH));
    this.#chunks.push(kept);
    this.#bytes += kept.length;
    if (this.#bytes <= 2 * LINES * WIDTH) return;
    this.#bytes = LINES * WIDTH;
    this.#chunks = [Buffer.concat(this.#chunks).subarray(-this.#bytes)];
  }

  /** Leaves alone an error in which the builder has quoted the log. */
  appendTo(errorText: string): string {
    const lines = Buffer.concat(this.#chunks).toString().split("\n").filter(Boolean).slice(-LINES);
    if (!errorText || lines.length === 0 || nixSays("logTail", errorText)) return errorText;
    const quoted = lines.map((line) => `\n> ${line.slice(0, WIDTH)}`).join("");
    return `${errorText}\nlast ${lines.length} log lines:${printable(quoted)}`;
  }
}
