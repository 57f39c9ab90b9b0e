import type { StorePath } from "../../nix/index.ts";

/** What one build sees of the uploads to its machine. */
export interface UploadShare {
  /**
   * Waits until no other build is sending any of the paths, and returns those that still have to
   * go. They are this build's to send from then on.
   */
  claim<T extends { readonly path: StorePath }>(
    paths: readonly T[],
    signal: AbortSignal,
  ): Promise<T[]>;
  arrived(path: StorePath): void;
  /** Gives up what was claimed and has not arrived, so that another build can send it. */
  leave(): void;
}

interface Participant {
  /** Paths that anyone delivered since this member joined. Its own pins protect them. */
  readonly arrivals: Set<StorePath>;
  wake?: () => void;
}

/** Makes each path go to a machine once, however many builds want it at the same time. */
export class UploadSharing {
  readonly #senders = new Map<StorePath, Participant>();
  readonly #participants = new Set<Participant>();

  /** Join before asking the machine what it lacks, so that no arrival falls between the two. */
  join(): UploadShare {
    const participant: Participant = { arrivals: new Set() };
    this.#participants.add(participant);
    return {
      claim: async (paths, signal) => {
        const isBusy = ({ path }: { readonly path: StorePath }): boolean =>
          (this.#senders.get(path) ?? participant) !== participant;
        for (let busy = paths.find(isBusy); busy; busy = paths.find(isBusy))
          while (isBusy(busy)) await this.#change(participant, signal);
        const mine = paths.filter(({ path }) => !participant.arrivals.has(path));
        for (const { path } of mine) this.#senders.set(path, participant);
        return mine;
      },
      arrived: (path) => {
        this.#senders.delete(path);
        for (const other of this.#participants) {
          other.arrivals.add(path);
          other.wake?.();
        }
      },
      leave: () => this.#leave(participant),
    };
  }

  /** Keeps others from sending paths that the machine is making itself, until `leave`. */
  reserve(paths: readonly StorePath[]): Pick<UploadShare, "leave"> {
    const participant: Participant = { arrivals: new Set() };
    for (const path of paths) if (!this.#senders.has(path)) this.#senders.set(path, participant);
    return { leave: () => this.#leave(participant) };
  }

  #leave(participant: Participant): void {
    this.#participants.delete(participant);
    for (const [path, sender] of this.#senders)
      if (sender === participant) this.#senders.delete(path);
    for (const other of this.#participants) other.wake?.();
  }

  async #change(participant: Participant, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const wake = (): void => participant.wake?.();
    signal.addEventListener("abort", wake);
    await new Promise<void>((resolve) => {
      participant.wake = resolve;
    });
    signal.removeEventListener("abort", wake);
  }
}
