// A relay outlives its scheduler. Each write to the gateway's relay is followed by a checkpoint,
// and the relay passes bytes on only when that has come, so its client never sees half a message.
// The relay gives the next scheduler the notes of all checkpoints, and the input that has had no
// whole answer yet.

/** The variable in which a relay's hello has its notes. It is absent if the relay cannot resume. */
export const NOTES_VARIABLE = "DROVER_NOTES";
/** A longer request, which is always an upload, is not kept and cannot be repeated. */
export const MAX_KEPT_INPUT = 64 * 1024 * 1024;

export type Notes = Readonly<Record<string, string | number>>;

export interface Checkpoint {
  /** Ends a request: this much of the connection's input has been answered. */
  readonly answered?: number;
  /** Notes that last as long as the client's connection. */
  readonly connection?: Notes;
  /** Notes that last until the request ends. Null deletes one. */
  readonly request?: Readonly<Record<string, string | number | null>>;
}

export interface ResumeNotes {
  readonly connection: Notes;
  readonly request: Notes;
}

/** What the gateway's relay keeps of a conversation, so that another scheduler can go on. */
export class GatewayTranscript {
  /** A scheduler that is older than this relay sends output without checkpoints. */
  hasCheckpoints = false;
  hasOutput = false;
  #input: Buffer[] = [];
  /** The offsets, in the present socket's input, of the start and the end of `#input`. */
  #start = 0;
  #end = 0;
  #answered = 0;
  readonly #connection = new Map<string, string | number>();
  readonly #request = new Map<string, string | number>();

  /** Whether the client is waiting for an answer. */
  get isOpen(): boolean {
    return this.#end > this.#answered;
  }

  get canResume(): boolean {
    return (this.hasCheckpoints || !this.hasOutput) && this.#start <= this.#answered;
  }

  get notes(): ResumeNotes {
    const [connection, request] = [this.#connection, this.#request].map(Object.fromEntries);
    return { connection, request };
  }

  addInput(bytes: Buffer): void {
    this.#input.push(bytes);
    this.#end += bytes.length;
    this.#dropBefore(this.#end - MAX_KEPT_INPUT);
  }

  apply({ answered, connection = {}, request = {} }: Checkpoint): void {
    this.hasCheckpoints = true;
    for (const [key, value] of Object.entries(connection)) this.#connection.set(key, value);
    for (const [key, value] of Object.entries(request))
      if (value === null) this.#request.delete(key);
      else this.#request.set(key, value);
    if (answered === undefined) return;
    this.#request.clear();
    this.#answered = answered;
    this.#dropBefore(answered);
  }

  /** Returns the input for a new socket. */
  restart(): readonly Buffer[] {
    this.#end -= this.#start;
    this.#start = 0;
    this.#answered = 0;
    return this.#input;
  }

  #dropBefore(offset: number): void {
    for (let first = this.#input[0]; first && this.#start < offset; first = this.#input[0]) {
      const length = Math.min(first.length, offset - this.#start);
      this.#start += length;
      if (length < first.length) this.#input[0] = first.subarray(length);
      else this.#input.shift();
    }
  }
}
