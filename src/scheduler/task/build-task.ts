import type { StorePath } from "../../nix/index.ts";
import { heaviest, type Input } from "../queue/placement.ts";
import type { BuildRequest, Outcome, Result } from "./build-spec.ts";
import { ProgressReporter } from "./progress-reporter.ts";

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
  /** `spared` is inputs that its machines did not have to be sent. */
  readonly bytes: {
    readonly uploaded: number;
    readonly downloaded: number;
    readonly spared: number;
  };
}

export function secondsByPhase(spans: readonly Span[]): Record<Phase, number> {
  const seconds = { queue: 0, upload: 0, build: 0, download: 0 };
  for (const { phase, start, end = start } of spans) seconds[phase] += (end - start) / 1000;
  return seconds;
}

/** One request on its way through the scheduler. */
export class Build {
  readonly progress: ProgressReporter;
  readonly spans: Span[] = [{ phase: "queue", start: Date.now() }];
  /** The inputs that placement weighs. */
  heaviest: readonly Input[] = [];
  attempts = 0;
  #inputBytes = 0;
  readonly #bytes = { uploaded: 0, downloaded: 0, spared: 0 };
  /** The marker of the session that it is being built in. */
  marker: StorePath | undefined;

  /** `twins` gives all current builds of the same derivation, this one included. */
  constructor(
    readonly request: BuildRequest,
    readonly twins: () => Iterable<Build>,
  ) {
    this.progress = new ProgressReporter(request.drvPath, request.subscriber);
  }

  get machine(): string | undefined {
    return this.spans.findLast(({ machine }) => machine)?.machine;
  }

  get span(): Span {
    return this.spans.at(-1) as Span;
  }

  weigh(inputs: readonly Input[]): void {
    this.heaviest = heaviest(inputs);
    this.#inputBytes = inputs.reduce((sum, { narSize }) => sum + narSize, 0);
  }

  enter(phase: Phase, machine?: string): void {
    if (phase === "build")
      this.#bytes.spared += Math.max(0, this.#inputBytes - (this.progress.progress?.done ?? 0));
    this.spans.push({ phase, machine, start: this.#endSpan() });
  }

  finish({ result, message }: Outcome): BuildRecord {
    this.#endSpan();
    const { drvPath, needs, client } = this.request;
    const { machine, attempts, spans } = this;
    return {
      drvPath,
      ...needs,
      client: client.name,
      machine,
      attempts,
      result,
      message,
      spans,
      bytes: this.#bytes,
    };
  }

  #endSpan(): number {
    const { span, progress } = this;
    this.#bytes[span.phase === "upload" ? "uploaded" : "downloaded"] +=
      progress.progress?.done ?? 0;
    progress.stop();
    span.end = Date.now();
    return span.end;
  }
}
