import {
  ActivityType,
  nameOf,
  type PathData,
  type PathInfo,
  ResultType,
  type StorePath,
  Verbosity,
} from "../../nix/index.ts";
import { formatBytes, printable } from "../printable.ts";
import type { Audience } from "../request.ts";

const PROGRESS_INTERVAL_MS = 100;
/** A smaller copy is over before anyone has read about it. */
const NOTEWORTHY_BYTES = 1024 * 1024;

/** And this one before a progress bar is drawn. */
const VISIBLE_BYTES = 4096;

let nextId = 1;

/** Tells the asking Nix what is happening to a build, as one activity at a time. */
export class Narrator {
  /** Set while paths are being copied. */
  progress: { done: number; readonly total: number } | undefined;
  readonly #drvPath: StorePath;
  readonly #audience: Audience;
  #id: number | undefined;

  constructor(drvPath: StorePath, audience: Audience) {
    this.#drvPath = drvPath;
    this.#audience = audience;
  }

  warn(text: string): void {
    this.#audience.tell({ action: "msg", level: Verbosity.Warn, msg: `drover: ${printable(text)}` });
  }

  waiting(what: string, length: "short" | "long"): void {
    const name = nameOf(this.#drvPath).replace(/\.drv$/, "");
    this.#start(
      ActivityType.Waiting,
      length === "long" ? Verbosity.Info : Verbosity.Talkative,
      `${name} is waiting for ${what}`,
      [],
    );
  }

  building(machine: string): void {
    const text = machine === this.#audience.announcedMachine ? "" : `building '${this.#drvPath}' on '${machine}'`;
    this.#start(ActivityType.Build, Verbosity.Info, text, [this.#drvPath, machine, 1, 1]);
  }

  phase(name: string): void {
    this.#result(ResultType.SetPhase, [printable(name)]);
  }

  copying(infos: readonly PathInfo[], direction: "to" | "from", machine: string): void {
    const total = infos.reduce((sum, { narSize }) => sum + narSize, 0);
    const largest = infos.reduce((best, next) => (next.narSize > best.narSize ? next : best));
    const what = infos.length === 1 ? `path '${largest.path}'` : `${infos.length} paths`;
    if (total < VISIBLE_BYTES) this.stop();
    else
      this.#start(
        ActivityType.CopyPath,
        total < NOTEWORTHY_BYTES ? Verbosity.Talkative : Verbosity.Info,
        `copying ${what} (${formatBytes(total)}) ${direction} '${machine}'`,
        direction === "to" ? [largest.path, "local", machine] : [largest.path, machine, "local"],
      );
    this.progress = { done: 0, total };
  }

  /** Passes paths on, and counts their bytes toward the copy under way. */
  async *counted(paths: AsyncIterable<PathData>): AsyncGenerator<PathData> {
    const progress = this.progress ?? { done: 0, total: 0 };
    let reportedAt = 0;
    const count = (bytes: number): void => {
      progress.done += bytes;
      if (Date.now() - reportedAt < PROGRESS_INTERVAL_MS && progress.done < progress.total) return;
      reportedAt = Date.now();
      this.#result(ResultType.Progress, [progress.done, progress.total, 0, 0]);
    };
    async function* countedNar(nar: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
      for await (const chunk of nar) {
        count(chunk.length);
        yield chunk;
      }
    }
    for await (const { info, nar } of paths) yield { info, nar: countedNar(nar) };
  }

  stop(): void {
    if (this.#id !== undefined) this.#audience.tell({ action: "stop", id: this.#id });
    this.#id = undefined;
    this.progress = undefined;
  }

  #start(type: number, level: number, text: string, fields: (string | number)[]): void {
    this.stop();
    this.#id = nextId++;
    const clean = fields.map((field) => (typeof field === "string" ? printable(field) : field));
    this.#audience.tell({ action: "start", id: this.#id, level, type, text: printable(text), fields: clean });
  }

  #result(type: number, fields: (string | number)[]): void {
    if (this.#id !== undefined) this.#audience.tell({ action: "result", id: this.#id, type, fields });
  }
}
