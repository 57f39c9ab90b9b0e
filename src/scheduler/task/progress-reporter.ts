import {
  ActivityType,
  type Fields,
  nameOf,
  type PathData,
  type PathInfo,
  ResultType,
  type StorePath,
  totalNarSize,
  Verbosity,
} from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import { printable } from "../printable.ts";
import type { BuildSubscriber } from "./subscribers.ts";

const PROGRESS_INTERVAL_MS = 100;

/** A hook that outlives its scheduler must not get an id twice, so ids depend on the process. */
let nextId = process.pid * 2 ** 24;

/** Passes paths on, and shows each in the client's progress bar as it goes by. */
export type CopyReport = (paths: AsyncIterable<PathData>) => AsyncIterable<PathData>;

/** Owns one build's activities in Nix's log stream, which are those of Nix's own hook. */
export class ProgressReporter {
  /** What the build last had to wait for. */
  waitingFor: string | undefined;
  readonly #open = new Set<number>();
  #buildId: number | undefined;
  #waitId: number | undefined;

  /** `announced` is the machine of a build activity that the client has started by itself. */
  constructor(
    readonly drvPath: StorePath,
    readonly subscriber: Omit<BuildSubscriber, "log">,
    readonly clock: Clock,
    readonly announced: string | undefined,
  ) {}

  warn(text: string): void {
    this.message(Verbosity.Warn, `drover: ${text}`);
  }

  message(level: number, text: string): void {
    this.subscriber.report({ action: "msg", level, msg: printable(text) });
  }

  /** Only a wait that is expected to be long is printed at the usual verbosity. */
  waiting(what: string, length: "short" | "long"): void {
    const text = `${nameOf(this.drvPath).replace(/\.drv$/, "")} is waiting for ${what}`;
    const level = length === "long" ? Verbosity.Info : Verbosity.Talkative;
    this.stopWaiting();
    this.waitingFor = what;
    this.#waitId = this.start(ActivityType.Waiting, level, text);
  }

  stopWaiting(): void {
    if (this.#waitId !== undefined) this.stop(this.#waitId);
  }

  building(machine: string): void {
    if (machine === this.announced) return;
    const text = `building '${this.drvPath}' on '${machine}'`;
    const fields = [this.drvPath, machine, 1, 1];
    this.#buildId = this.start(ActivityType.Build, Verbosity.Info, text, fields);
  }

  phase(name: string): void {
    if (this.#buildId === undefined) this.subscriber.setPhase?.(printable(name));
    else this.result(this.#buildId, ResultType.SetPhase, [name]);
  }

  /** Announces a copy of these paths. They may then be passed through the report in parts. */
  copying(infos: readonly PathInfo[], direction: "to" | "from", machine: string): CopyReport {
    const what = direction === "to" ? "dependencies" : "outputs";
    const where = `${direction} '${machine}'`;
    const ends = direction === "to" ? ["local", machine] : [machine, "local"];
    this.start(ActivityType.Unknown, Verbosity.Talkative, `copying ${what} ${where}`);
    const id = this.start(ActivityType.CopyPaths, Verbosity.Info, `copying ${infos.length} paths`);
    this.result(id, ResultType.SetExpected, [ActivityType.CopyPath, totalNarSize(infos)]);
    let copied = 0;
    const reportCount = (): void =>
      this.result(id, ResultType.Progress, [copied, infos.length, 0, 0]);
    const reportNar = (data: PathData): AsyncIterable<Buffer> => this.#reportNar(data, where, ends);
    reportCount();
    return async function* (paths) {
      for await (const data of paths) {
        yield { info: data.info, nar: reportNar(data) };
        copied++;
        reportCount();
      }
    };
  }

  start(type: number, level: number, text: string, fields: Fields = []): number {
    const id = nextId++;
    this.#open.add(id);
    const details = { text: printable(text), fields: printableFields(fields) };
    this.subscriber.report({ action: "start", id, level, type, ...details });
    return id;
  }

  result(id: number, type: number, fields: Fields): void {
    if (!this.#open.has(id)) return;
    this.subscriber.report({ action: "result", id, type, fields: printableFields(fields) });
  }

  stop(id: number): void {
    if (this.#open.delete(id)) this.subscriber.report({ action: "stop", id });
  }

  stopAll(): void {
    for (const id of [...this.#open].reverse()) this.stop(id);
    this.#buildId = undefined;
  }

  async *#reportNar({ info, nar }: PathData, where: string, ends: Fields): AsyncGenerator<Buffer> {
    const text = `copying path '${info.path}' ${where}`;
    const id = this.start(ActivityType.CopyPath, Verbosity.Info, text, [info.path, ...ends]);
    let done = 0;
    let reportedAt = this.clock.now();
    for await (const chunk of nar) {
      done += chunk.length;
      if (done === info.narSize || this.clock.now() - reportedAt >= PROGRESS_INTERVAL_MS) {
        reportedAt = this.clock.now();
        this.result(id, ResultType.Progress, [done, info.narSize, 0, 0]);
      }
      yield chunk;
    }
    this.stop(id);
  }
}

function printableFields(fields: Fields): Fields {
  return fields.map((field) => (typeof field === "string" ? printable(field) : field));
}
