const COMMAND = Buffer.from("@nix ");
const [LF, CR] = [0x0a, 0x0d];
/** Overwrites the "@" on screen, and leaves what the build wrote in the stored log. */
const OVERWRITE_AT_SIGN = Buffer.from("\r ");

/**
 * Nix acts on log lines that start with "@nix ", and aborts everything over a malformed one. This
 * follows each line as Nix assembles it, where a carriage return goes back to the start, and
 * overwrites its "@" just before it ends.
 */
export class LogGuard {
  readonly #head = Buffer.alloc(COMMAND.length);
  #column = 0;

  pass(bytes: Buffer): Buffer {
    const parts: Buffer[] = [];
    let passed = 0;
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at] as number;
      if (byte === LF) {
        if (this.#isCommand()) {
          parts.push(bytes.subarray(passed, at), OVERWRITE_AT_SIGN);
          passed = at;
        }
        this.#head.fill(0);
      }
      if (byte === LF || byte === CR) this.#column = 0;
      else if (this.#column < COMMAND.length) this.#head[this.#column++] = byte;
    }
    return parts.length === 0 ? bytes : Buffer.concat([...parts, bytes.subarray(passed)]);
  }

  /** What must follow the last bytes, since Nix also acts on an unfinished line. */
  end(): Buffer {
    return this.#isCommand() ? OVERWRITE_AT_SIGN : Buffer.alloc(0);
  }

  #isCommand(): boolean {
    return this.#head[0] === COMMAND[0] && this.#head.equals(COMMAND);
  }
}
