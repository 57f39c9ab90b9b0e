import type { StorePath } from "../../nix/index.ts";
import type { Input } from "../queue/placement.ts";
import type { BuildRequest, Outcome, Result } from "../request.ts";
import { Narrator } from "./narrator.ts";

export const PHASES = ["queue", "upload", "build", "download"] as const;
export type Phase = (typeof PHASES)[number];

/** A stretch of a build's life. Times are milliseconds since 1970. */
export interface Span {
  readonly phase: Phase;
  readonly machine?: string;
  readonly start: number;
  end?: number;
}

export interface BuildRecord {
  readonly drvPath: string;
  readonly system: string;
  readonly features: readonly string[];
  readonly client: string;
  /** The last one that it was sent to. */
  readonly machine: string | undefined;
  readonly attempts: number;
  readonly result: Result;
  readonly message: string;
  readonly spans: readonly Span[];
}

/** One request on its way through the scheduler. */
export class Build {
  readonly narrator: Narrator;
  readonly spans: Span[] = [{ phase: "queue", start: Date.now() }];
  /** The inputs that placement weighs. */
  heaviest: readonly Input[] = [];
  attempts = 0;
  /** The marker of the session that it is being built in. */
  marker: StorePath | undefined;

  constructor(readonly request: BuildRequest) {
    this.narrator = new Narrator(request.drvPath, request.audience);
  }

  get machine(): string | undefined {
    return this.spans.findLast(({ machine }) => machine)?.machine;
  }

  enter(phase: Phase, machine?: string): void {
    this.narrator.stop();
    this.spans.push({ phase, machine, start: this.#endSpan() });
  }

  finish({ result, message }: Outcome): BuildRecord {
    this.narrator.stop();
    this.#endSpan();
    const { drvPath, needs, client } = this.request;
    const { machine, attempts, spans } = this;
    return { drvPath, ...needs, client: client.name, machine, attempts, result, message, spans };
  }

  #endSpan(): number {
    const now = Date.now();
    (this.spans.at(-1) as Span).end = now;
    return now;
  }
}
