export type FaultCause =
  "unreachable" | "lost" | "stalled" | "corrupt" | "disk-full" | "refused" | "locked";

/** The machine, not the derivation, is why a build did not finish. Another machine might succeed. */
export class MachineFault extends Error {
  constructor(
    readonly kind: FaultCause,
    message: string,
  ) {
    super(message);
  }

  /** A machine that turns one build down, or where its outputs are locked, may be fine for the next. */
  get benches(): boolean {
    return this.kind !== "refused" && this.kind !== "locked";
  }
}
