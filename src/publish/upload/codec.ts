export type ByteSink = (compressed: AsyncIterable<Buffer>) => Promise<void>;

/** One way to compress NARs. */
export interface Codec {
  /** As a narinfo spells it. */
  readonly name: "zstd" | "gzip" | "none";
  readonly extension: string;
  compress(nar: Buffer): Promise<Buffer>;
  /** Rejects if the source, the compressor or the sink fails, even after the sink has finished. */
  stream(nar: AsyncIterable<Buffer>, sink: ByteSink): Promise<void>;
}
