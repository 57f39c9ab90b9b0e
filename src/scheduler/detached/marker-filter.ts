import { MARKER } from "./scripts.ts";

/** Takes the markers out of a session's standard error, wherever its chunks happen to end. */
export class MarkerFilter {
  #partial: Buffer = Buffer.alloc(0);

  constructor(
    readonly onBytes: (bytes: Buffer) => void,
    readonly onMarker: () => void,
  ) {}

  write(chunk: Buffer): void {
    let rest = this.#partial.length > 0 ? Buffer.concat([this.#partial, chunk]) : chunk;
    for (let at = rest.indexOf(MARKER); at >= 0; at = rest.indexOf(MARKER)) {
      if (at > 0) this.onBytes(rest.subarray(0, at));
      this.onMarker();
      rest = rest.subarray(at + MARKER.length);
    }
    // A marker's first byte occurs in it only once.
    const last = rest.lastIndexOf(MARKER[0] as number);
    const mayBegin =
      last >= 0 && rest.subarray(last).equals(MARKER.subarray(0, rest.length - last));
    const end = mayBegin ? last : rest.length;
    this.#partial = rest.subarray(end);
    if (end > 0) this.onBytes(rest.subarray(0, end));
  }
}
