import {
  ActivityType,
  type Fields,
  nameOf,
  type PathData,
  type PathInfo,
  ResultType,
  type StorePath,
  Verbosity,
} from "../../nix/index.ts";
import { printable } from "../printable.ts";
import type { BuildSubscriber } from "./build-spec.ts";

const PROGRESS_INTERVAL_MS = 100;

/** A hook that outlives its scheduler must not be given an id twice, so the ids depend on the process. */
let nextId = process.pid * 2 ** 24;

interface Copy {
  readonly id: number;
  readonly direction: "to" | "from";
  readonly machine: string;
  readonly paths: number;
  copiedPaths: number;
}

/** Tells the asking Nix what is happening to a build, with the activities that Nix's own hook would start. */
export class ProgressReporter {
  /** Set while paths are being copied. */
  progress: { done: number; readonly total: number } | undefined;
  readonly #drvPath: StorePath;
  readonly #subscriber: BuildSubscriber;
  readonly #open = new Set<number>();
  #buildId: number | undefined;
  #waitId: number | undefined;
  #copy: Copy | undefined;

  constructor(drvPath: StorePath, subscriber: BuildSubscriber) {
    this.#drvPath = drvPath;
    this.#subscriber = subscriber;
  }

  warn(text: string): void {
    this.message(Verbosity.Warn, `drover: ${text}`);
  }

  message(level: number, text: string): void {
    this.#subscriber.tell({ action: "msg", level, msg: printable(text) });
  }

  waiting(what: string, length: "short" | "long"): void {
    const name = nameOf(this.#drvPath).replace(/\.drv$/, "");
    const level = length === "long" ? Verbosity.Info : Verbosity.Talkative;
    this.stopWaiting();
    this.#waitId = this.startActivity(
      ActivityType.Waiting,
      level,
      `${name} is waiting for ${what}`,
      [],
    );
  }

  stopWaiting(): void {
    if (this.#waitId !== undefined) this.stopActivity(this.#waitId);
  }

  /** Nix has started a build activity of its own. A second one is needed only if that names another machine. */
  building(machine: string): void {
    if (machine === this.#subscriber.announced?.machine) return;
    const text = `building '${this.#drvPath}' on '${machine}'`;
    this.#buildId = this.startActivity(ActivityType.Build, Verbosity.Info, text, [
      this.#drvPath,
      machine,
      1,
      1,
    ]);
  }

  phase(name: string): void {
    if (this.#buildId === undefined) this.#subscriber.announced?.setPhase(printable(name));
    else this.result(this.#buildId, ResultType.SetPhase, [name]);
  }

  copying(infos: readonly PathInfo[], direction: "to" | "from", machine: string): void {
    const what = direction === "to" ? "dependencies" : "outputs";
    this.startActivity(
      ActivityType.Unknown,
      Verbosity.Talkative,
      `copying ${what} ${direction} '${machine}'`,
      [],
    );
    const id = this.startActivity(
      ActivityType.CopyPaths,
      Verbosity.Info,
      `copying ${infos.length} paths`,
      [],
    );
    this.#copy = { id, direction, machine, paths: infos.length, copiedPaths: 0 };
    this.progress = { done: 0, total: infos.reduce((sum, { narSize }) => sum + narSize, 0) };
    this.result(id, ResultType.SetExpected, [ActivityType.CopyPath, this.progress.total]);
    this.result(id, ResultType.Progress, [0, infos.length, 0, 0]);
  }

  /** Passes paths on, and reports each as a part of the copy under way. */
  async *counted(paths: AsyncIterable<PathData>): AsyncGenerator<PathData> {
    for await (const { info, nar } of paths)
      yield { info, nar: this.#copy ? this.#counted(this.#copy, info, nar) : nar };
  }

  /** Ends every activity. */
  stop(): void {
    for (const id of [...this.#open].reverse()) this.stopActivity(id);
    this.#buildId = undefined;
    this.#copy = undefined;
    this.progress = undefined;
  }

  startActivity(type: number, level: number, text: string, fields: Fields): number {
    const id = nextId++;
    this.#open.add(id);
    this.#subscriber.tell({
      action: "start",
      id,
      level,
      type,
      text: printable(text),
      fields: cleaned(fields),
    });
    return id;
  }

  stopActivity(id: number): void {
    if (this.#open.delete(id)) this.#subscriber.tell({ action: "stop", id });
  }

  result(id: number, type: number, fields: Fields): void {
    if (this.#open.has(id))
      this.#subscriber.tell({ action: "result", id, type, fields: cleaned(fields) });
  }

  async *#counted(
    copy: Copy,
    { path, narSize }: PathInfo,
    nar: AsyncIterable<Buffer>,
  ): AsyncGenerator<Buffer> {
    const { direction, machine } = copy;
    const { progress } = this;
    const fields = direction === "to" ? [path, "local", machine] : [path, machine, "local"];
    const text = `copying path '${path}' ${direction} '${machine}'`;
    const id = this.startActivity(ActivityType.CopyPath, Verbosity.Info, text, fields);
    let done = 0;
    let reportedAt = Date.now();
    for await (const chunk of nar) {
      done += chunk.length;
      if (progress) progress.done += chunk.length;
      if (done === narSize || Date.now() - reportedAt >= PROGRESS_INTERVAL_MS) {
        reportedAt = Date.now();
        this.result(id, ResultType.Progress, [done, narSize, 0, 0]);
      }
      yield chunk;
    }
    this.stopActivity(id);
    this.result(copy.id, ResultType.Progress, [++copy.copiedPaths, copy.paths, 0, 0]);
  }
}

function cleaned(fields: Fields): Fields {
  return fields.map((field) => (typeof field === "string" ? printable(field) : field));
}
