import { withoutLogTail } from "../../nix/index.ts";
import type { AttemptRecord, Outcome } from "./build-record.ts";

/** What the scheduler needs of the place where logs are kept. None of it may throw or reject. */
export interface LogStorage {
  create(drvPath: string, startedAt: number): StoredLog;
}

export interface StoredLog {
  write(bytes: Buffer): void;
  /** Replaces the derivation's older log. */
  end(): Promise<void>;
  /** Leaves the derivation's older log in place. Nothing may have been written. */
  discard(): void;
}

/** Owns the stored log of one task, which has the output of all its attempts. */
export class TaskLog {
  #lastByte: number | undefined;
  #ended: Promise<void> | undefined;

  constructor(readonly stored: StoredLog) {}

  write(bytes: Buffer): void {
    this.#lastByte = bytes.at(-1) ?? this.#lastByte;
    this.stored.write(bytes);
  }

  /** Separates an attempt from the output of the one before, if that had any. */
  noteFault({ machine, fault = "" }: AttemptRecord): void {
    if (this.#lastByte === undefined) return;
    const lineEnd = this.#lastByte === 0x0a ? "" : "\n";
    const notice = `[drover: the attempt on ${machine} ended here: ${withoutLogTail(fault)}]`;
    this.write(Buffer.from(`${lineEnd}${notice}\n`));
  }

  /** A build that never ran, or whose outputs the builder had, leaves the older log in place. */
  end({ status, result }: Pick<Outcome, "status" | "result">): Promise<void> {
    const ran = this.#lastByte !== undefined || status === "Built" || result === "failed";
    this.#ended ??= ran ? this.stored.end() : Promise.resolve(this.stored.discard());
    return this.#ended;
  }
}
