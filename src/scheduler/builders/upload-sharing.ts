import type { StorePath } from "../../nix/index.ts";

/** What one build sees of the uploads to its machine. */
export interface Uploader {
  /**
   * Waits until no other build is sending any of the paths, and returns those that still have to go.
   * They are this build's to send from then on.
   */
  claim<T extends { readonly path: StorePath }>(
    paths: readonly T[],
    signal: AbortSignal,
  ): Promise<T[]>;
  arrived(path: StorePath): void;
  /** Gives up what was claimed and has not arrived, so that another build can send it. */
  leave(): void;
}

interface Member {
  /** Paths that anyone delivered since this member joined. Its own pins protect them. */
  readonly arrivals: Set<StorePath>;
  wake?: () => void;
}

/** Makes each path go to a machine once, however many builds want it at the same time. */
export class UploadSharing {
  readonly #senders = new Map<StorePath, Member>();
  readonly #members = new Set<Member>();

  /** Join before asking the machine what it lacks, so that no arrival falls between the two. */
  join(): Uploader {
    const member: Member = { arrivals: new Set() };
    this.#members.add(member);
    return {
      claim: async (paths, signal) => {
        for (
          let busy = 0;
          busy >= 0;
          busy = paths.findIndex(({ path }) => this.#senders.has(path))
        ) {
          const { path } = paths[busy] ?? {};
          while (path && this.#senders.has(path)) await this.#change(member, signal);
        }
        const mine = paths.filter(({ path }) => !member.arrivals.has(path));
        for (const { path } of mine) this.#senders.set(path, member);
        return mine;
      },
      arrived: (path) => {
        this.#senders.delete(path);
        for (const other of this.#members) {
          other.arrivals.add(path);
          other.wake?.();
        }
      },
      leave: () => this.#dismiss(member),
    };
  }

  /** Keeps others from sending paths that the machine is making itself, until `leave`. */
  reserve(paths: readonly StorePath[]): Pick<Uploader, "leave"> {
    const member: Member = { arrivals: new Set() };
    for (const path of paths) if (!this.#senders.has(path)) this.#senders.set(path, member);
    return { leave: () => this.#dismiss(member) };
  }

  #dismiss(member: Member): void {
    this.#members.delete(member);
    for (const [path, sender] of this.#senders) if (sender === member) this.#senders.delete(path);
    for (const other of this.#members) other.wake?.();
  }

  async #change(member: Member, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const wake = (): void => member.wake?.();
    signal.addEventListener("abort", wake);
    await new Promise<void>((resolve) => {
      member.wake = resolve;
    });
    signal.removeEventListener("abort", wake);
  }
}
