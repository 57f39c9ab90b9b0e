import type { Documents } from "./documents.ts";
import type { History } from "./history.ts";

/** Everything that a scheduler keeps outside its own memory. */
export interface Backend {
  readonly history: History;
  readonly documents: Documents;
  /** The URIs of the machines that an operator has taken out of use. */
  drained(): Promise<string[]>;
  setDrained(machine: string, drained: boolean): Promise<void>;
}
