import type { PathData } from "../../nix/index.ts";

export type Direction = "uploaded" | "downloaded";

/** Counts the NAR bytes that one build moves. */
export class ByteCounts {
  readonly totals = { uploaded: 0, downloaded: 0, spared: 0, saved: 0 };
  /** The copy that is under way. */
  current: { done: number; readonly total: number } | undefined;

  /** Passes paths on, and counts them toward the current copy. */
  async *count(direction: Direction, paths: AsyncIterable<PathData>): AsyncGenerator<PathData> {
    for await (const { info, nar } of paths) yield { info, nar: this.#countNar(direction, nar) };
  }

  async *#countNar(direction: Direction, nar: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of nar) {
      this.totals[direction] += chunk.length;
      if (this.current) this.current.done += chunk.length;
      yield chunk;
    }
  }
}
