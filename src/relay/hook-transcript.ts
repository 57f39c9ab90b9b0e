/** How far a conversation had come when its scheduler died. */
export interface ResumePoint {
  /** Whether the transcript's first offer has been turned down already. */
  readonly firstOfferAnswered: boolean;
  /** Whether its last offer has been accepted. */
  readonly accepted: boolean;
}

/**
 * What a relay keeps of Nix's side of the conversation, so that it can repeat it to the next
 * scheduler: the settings with the first offer, since the relay cannot tell where one ends, and
 * whatever is still open. relay.c does the same.
 */
export class HookTranscript {
  readonly chunks: Buffer[] = [];
  ended = false;
  #answeredChunks = 0;
  #accepted = false;

  /** The `ResumePoint`, as it goes into the hello. */
  get resumePoint(): string {
    return `${Number(this.#answeredChunks > 0)} ${Number(this.#accepted)}`;
  }

  /** Nix blocks until its offer is answered, so a refusal settles all that it has sent. */
  noteReply(bytes: Buffer): void {
    const start = bytes.toString("latin1", 0, 8);
    if (this.#accepted || !start.startsWith("# ")) return;
    if (start === "# accept") this.#accepted = true;
    else if (this.#answeredChunks === 0) this.#answeredChunks = this.chunks.length;
    else this.chunks.length = this.#answeredChunks;
  }
}

export function parseResumePoint(text: string): ResumePoint {
  const [firstOfferAnswered, accepted] = text.split(" ");
  return { firstOfferAnswered: firstOfferAnswered === "1", accepted: accepted === "1" };
}
