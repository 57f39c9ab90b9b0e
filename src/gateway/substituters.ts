import { stripVTControlCharacters } from "node:util";
import type { Report } from "../graph/index.ts";
import { nixSays, Verbosity } from "../nix/index.ts";
import { printable, withoutPasswords } from "../scheduler/index.ts";
import type { Clock, Timer } from "../time/index.ts";

/** Nix would wait many minutes for a cache that accepts a connection and never answers. */
const PATIENCE_MS = 8000;
export const PROBE_LIMIT_MS = 12_000;
const PROBE_AGAIN_MS = 30_000;
/** How long the status shows the failure of a single download. */
const SHOW_FAILURE_MS = 10 * 60_000;
const MAX_REASON_CHARS = 500;

export interface SubstitutersDeps {
  readonly clock: Clock;
  urls(): readonly string[];
  /** Asks one of them about a path. It rejects if that fails, or takes `PROBE_LIMIT_MS`. */
  probe(url: string): Promise<void>;
  setProblem(topic: string, problem: string | undefined): void;
}

/**
 * Owns the knowledge of which substituters answer. When a query fails or is slow, each is probed
 * alone, and the query is repeated without those that are away. Nix itself would give up on all of
 * them, or wait.
 */
export class Substituters {
  /** When the set of those that are away last changed. An older session has the wrong list. */
  changedAt = 0;
  /** With the reason. */
  readonly #away = new Map<string, string>();
  #oneLeft = new AbortController();
  #probing: Promise<void> | undefined;
  #probeAgain: Timer | undefined;
  #hideFailure: Timer | undefined;

  constructor(readonly deps: SubstitutersDeps) {}

  get usable(): string[] {
    return this.deps.urls().filter((url) => !this.#away.has(url));
  }

  /** Runs a query that may reach substituters, and tells the client and the operator what fails. */
  async run<T>(
    signal: AbortSignal,
    report: Report,
    query: (signal: AbortSignal, report: Report) => Promise<T>,
  ): Promise<T> {
    for (;;) {
      const oneLeft = this.#oneLeft.signal;
      const stopWatching = this.#probeWhileSlow();
      let failure: string | undefined;
      const watch: Report = (event) => {
        if (event.action === "msg" && isTrouble(event.msg)) {
          if (failure === undefined) void this.#probeAll();
          failure = event.msg;
        }
        report(event.action === "msg" ? { ...event, msg: withoutPasswords(event.msg) } : event);
      };
      const [result] = await Promise.allSettled([query(AbortSignal.any([signal, oneLeft]), watch)]);
      stopWatching();
      signal.throwIfAborted();
      if (!oneLeft.aborted)
        await (result.status === "rejected" ? this.#probeAll() : failure && this.#probing);
      if (oneLeft.aborted) continue;
      for (const problem of this.#problems()) warn(report, problem);
      if (result.status === "rejected") throw result.reason;
      if (failure) this.noteFailure(failure);
      return result.value;
    }
  }

  /** Shows the operator a failure that is not that of a whole substituter. */
  noteFailure(message: string, report?: Report): void {
    const { clock, setProblem } = this.deps;
    const problem = `a substitution failed, so a cached path may be built: ${brief(message)}`;
    if (report) warn(report, problem);
    setProblem("substitution", problem);
    this.#hideFailure?.cancel();
    this.#hideFailure = clock.after(SHOW_FAILURE_MS, () => setProblem("substitution", undefined));
  }

  /** A long download is slow too, so after the first probe the next ones are rare. */
  #probeWhileSlow(): () => void {
    const probe = (): void => {
      void this.#probeAll();
      timer = this.deps.clock.after(2 * PROBE_AGAIN_MS, probe);
    };
    let timer = this.deps.clock.after(PATIENCE_MS, probe);
    return () => timer.cancel();
  }

  #probeAll(urls: readonly string[] = this.usable): Promise<void> {
    this.#probing ??= Promise.all(urls.map((url) => this.#probe(url))).then(() => {
      this.#probing = undefined;
      this.#probeAgain?.cancel();
      this.deps.setProblem("substituters", this.#problems().join("; ") || undefined);
      if (this.#problems().length > 0)
        this.#probeAgain = this.deps.clock.after(
          PROBE_AGAIN_MS,
          () => void this.#probeAll(this.deps.urls()),
        );
    });
    return this.#probing;
  }

  async #probe(url: string): Promise<void> {
    const reason = await this.deps.probe(url).then(
      () => undefined,
      ({ message }: Error) => brief(message),
    );
    if (this.#away.has(url) === (reason !== undefined)) return;
    this.changedAt = this.deps.clock.now();
    if (reason === undefined) return void this.#away.delete(url);
    this.#away.set(url, reason);
    this.#oneLeft.abort(new Error("a substituter is away"));
    this.#oneLeft = new AbortController();
  }

  #problems(): string[] {
    return this.deps.urls().flatMap((url) => {
      const reason = this.#away.get(url);
      return reason
        ? brief(`the substituter ${url} is away, so what only it has is built: ${reason}`)
        : [];
    });
  }
}

function isTrouble(message: string): boolean {
  return nixSays("warningOrError", stripVTControlCharacters(message));
}

function warn(report: Report, problem: string): void {
  report({ action: "msg", level: Verbosity.Warn, msg: `warning: drover: ${problem}` });
}

function brief(message: string): string {
  return withoutPasswords(printable(message))
    .replace(/\s+/g, " ")
    .trim()
    .slice(0, MAX_REASON_CHARS);
}
