import type { Channel } from "../../ssh/index.ts";
import type { Clock, Timer } from "../../time/index.ts";
import { MARKER } from "./scripts.ts";

const MAX_ANSWER_BYTES = 200;
const MAX_NOISE_BYTES = 4096;
/** ssh exits well within this time after it has said why. */
const HOLD_BACK_MS = 500;

export interface OutputListener {
  /** Returns false to ask for a pause, until `resume`. */
  stdout(bytes: Buffer): boolean;
  stderr(bytes: Buffer): void;
}

/**
 * One SSH channel to a detached session. It separates Nix's outputs from all else that the channel
 * carries, so that they can be counted exactly.
 */
export class Attachment {
  /** The script's first line, less "drover ". It is empty if something else has answered. */
  readonly answer: Promise<string | undefined>;
  /** What came on standard error before Nix's output began, or may be ssh's own last words. */
  noise: Buffer = Buffer.alloc(0);
  #listener: OutputListener | undefined;
  #began = false;
  #heldBack: Timer | undefined;

  constructor(
    readonly channel: Channel,
    readonly clock: Clock,
    listener: OutputListener,
  ) {
    this.#listener = listener;
    channel.stdin.on("error", () => {});
    channel.stderr.on("data", (bytes: Buffer) => this.#receiveStderr(bytes));
    this.answer = new Promise((resolve) => {
      this.#readStdout(resolve);
      void channel.ended.then(() => {
        this.#heldBack?.cancel();
        resolve(undefined);
      });
    });
  }

  /** Whether its command has ended by itself. 255 is how ssh reports a failure of its own. */
  get exited(): boolean {
    return (this.channel.exitCode() ?? 255) !== 255;
  }

  send(text: string): void {
    this.channel.stdin.write(text);
  }

  resume(): void {
    this.channel.stdout.resume();
  }

  /** Discards all further output. */
  mute(): void {
    this.#listener = undefined;
    this.resume();
  }

  close(): void {
    this.mute();
    this.channel.close();
  }

  #readStdout(onAnswer: (answer: string) => void): void {
    const { stdout } = this.channel;
    let start: Buffer | undefined = Buffer.alloc(0);
    const pass = (bytes: Buffer): void => {
      if (bytes.length > 0 && this.#listener?.stdout(bytes) === false) stdout.pause();
    };
    stdout.on("data", (bytes: Buffer) => {
      if (!start) return pass(bytes);
      const received = Buffer.concat([start, bytes]);
      const end = received.indexOf("\n");
      start = end < 0 && received.length < MAX_ANSWER_BYTES ? received : undefined;
      if (start) return;
      const answer = /^drover (.+)$/.exec(received.toString("latin1", 0, Math.max(0, end)))?.[1];
      onAnswer(answer ?? "");
      if (answer) pass(received.subarray(end + 1));
      else this.mute();
    });
  }

  /**
   * OpenSSH prints its own last words on the same stream, and ends them with CR LF. So such a chunk
   * is held back for a moment. If it was Nix's after all, the next attachment sends it again.
   */
  #receiveStderr(bytes: Buffer): void {
    this.noise = this.noise.length > 0 ? Buffer.concat([this.noise, bytes]) : bytes;
    if (!this.#began) {
      const at = this.noise.indexOf(MARKER);
      this.#began = at >= 0;
      this.noise = this.noise.subarray(this.#began ? at + MARKER.length : -MAX_NOISE_BYTES);
      if (!this.#began) return;
    }
    const mayBeSsh = this.noise.length < MAX_NOISE_BYTES && this.noise.at(-2) === 0x0d;
    if (mayBeSsh) this.#heldBack ??= this.clock.after(HOLD_BACK_MS, () => this.#passStderr());
    else this.#passStderr();
  }

  #passStderr(): void {
    const bytes = this.noise;
    this.#heldBack?.cancel();
    this.#heldBack = undefined;
    this.noise = Buffer.alloc(0);
    if (bytes.length > 0) this.#listener?.stderr(bytes);
  }
}
