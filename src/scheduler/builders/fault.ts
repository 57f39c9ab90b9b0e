export type FaultCause =
  "unreachable" | "lost" | "stalled" | "corrupt" | "disk-full" | "refused" | "locked";

/** The machine, not the derivation, is why a build did not finish. Another might succeed. */
export class MachineFault extends Error {
  constructor(
    readonly kind: FaultCause,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }

  static unreachable(cause: unknown): MachineFault {
    return new MachineFault("unreachable", (cause as Error).message, { cause });
  }

  /** A machine that refuses one build, or where its outputs are locked, may do for the next. */
  get takesMachineDown(): boolean {
    return this.kind !== "refused" && this.kind !== "locked";
  }
}
