import { LogBuffer } from "./log-buffer.ts";
import { type LogRange, type LogSlice, sliceOf } from "./log-slice.ts";
import type { UnfinishedFile } from "./unfinished-file.ts";

/** Owns the log of a build that has not ended. Its start is in a file, and its end in memory. */
export class RunningLog {
  readonly buffer: LogBuffer;

  constructor(
    readonly file: UnfinishedFile,
    maxBytes: number,
  ) {
    this.buffer = new LogBuffer(maxBytes, (part) => file.append(part));
  }

  async slice(range: LogRange): Promise<LogSlice> {
    const { start, bytes } = this.buffer.pending;
    const extents = [...this.file.extents, { start, length: bytes.length, read: () => bytes }];
    return { ...(await sliceOf(extents, range)), finished: false, startedAt: this.file.startedAt };
  }
}
