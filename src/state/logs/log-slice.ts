/** Asks for at most `maxBytes` of a log: the first from an offset on, or the last before one. */
export type LogRange = { readonly maxBytes: number } & (
  | { readonly from: number }
  | { readonly to: number }
);

/** Consecutive bytes of a log. If the log has lost its middle, they lie on one side of the gap. */
export interface LogSlice {
  readonly start: number;
  readonly bytes: Buffer;
  /** How many bytes the build has printed so far. */
  readonly size: number;
  readonly finished: boolean;
  /** When the log's build was submitted. */
  readonly startedAt: number;
}

/** Bytes of a log that are kept, on disk or in memory. */
export interface Extent {
  readonly start: number;
  readonly length: number;
  read(): Promise<Buffer> | Buffer;
}

/** `extents` are in order. Only those that the range needs are read. */
export async function sliceOf(
  extents: readonly Extent[],
  range: LogRange,
): Promise<Pick<LogSlice, "start" | "bytes" | "size">> {
  const size = endOf(extents.at(-1) ?? { start: 0, length: 0 });
  const runs = consecutiveRuns(extents);
  const [from, to] = bounds(runs, range) ?? ("from" in range ? [size, size] : [0, 0]);
  const pieces = extents
    .filter((extent) => extent.length > 0 && extent.start < to && endOf(extent) > from)
    .map(async ({ start, read }) => (await read()).subarray(Math.max(0, from - start), to - start));
  return { start: from, bytes: Buffer.concat(await Promise.all(pieces)), size };
}

type OffsetRange = [from: number, to: number];

function endOf({ start, length }: Pick<Extent, "start" | "length">): number {
  return start + length;
}

function consecutiveRuns(extents: readonly Extent[]): OffsetRange[] {
  const runs: OffsetRange[] = [];
  for (const extent of extents) {
    const last = runs.at(-1);
    if (last?.[1] === extent.start) last[1] = endOf(extent);
    else if (extent.length > 0) runs.push([extent.start, endOf(extent)]);
  }
  return runs;
}

function bounds(runs: readonly OffsetRange[], range: LogRange): OffsetRange | undefined {
  if ("from" in range) {
    const run = runs.find(([, end]) => end > range.from);
    if (!run) return undefined;
    const from = Math.max(run[0], range.from);
    return [from, Math.min(run[1], from + range.maxBytes)];
  }
  const run = runs.findLast(([start]) => start < range.to);
  if (!run) return undefined;
  const to = Math.min(run[1], range.to);
  return [Math.max(run[0], to - range.maxBytes), to];
}

/** Stands where a log has lost its middle. */
export function omissionNotice(bytes: number): string {
  return `\n[drover: ${bytes} bytes of this log are left out here]\n`;
}
