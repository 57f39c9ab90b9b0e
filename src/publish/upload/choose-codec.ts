import type { Transform } from "node:stream";
import { pipeline } from "node:stream/promises";
import { promisify } from "node:util";
import zlib from "node:zlib";
import { isOnPath } from "../../stores/index.ts";
import type { CacheSettings } from "./cache-settings.ts";
import type { Codec } from "./codec.ts";
import type { Spool } from "./spool.ts";
import { ZstdProgram } from "./zstd-program.ts";

const STREAM_OPTIONS = { chunkSize: 256 * 1024 };

/** Node has these from 22.15 on. */
interface NodeZstd {
  zstdCompress?(data: Buffer, done: (error: Error | null, result: Buffer) => void): void;
  createZstdCompress?(options: object): Transform;
}

const NONE: Codec = {
  name: "none",
  extension: "",
  compress: async (nar) => nar,
  stream: (nar, sink) => sink(nar),
};

const GZIP: Codec = {
  name: "gzip",
  extension: ".gz",
  compress: promisify(zlib.gzip),
  stream: (nar, sink) => pipeline(nar, zlib.createGzip(STREAM_OPTIONS), sink),
};

export function chooseCodec(wanted: CacheSettings["compression"], spool: Spool): Codec {
  if (wanted === "none") return NONE;
  if (wanted === "gzip") return GZIP;
  const zstd = nodeZstd() ?? (isOnPath("zstd") ? new ZstdProgram(spool) : undefined);
  if (zstd || wanted === "auto") return zstd ?? GZIP;
  throw new Error("zstd needs Node 22.15 or later, or the zstd program on the PATH");
}

function nodeZstd(): Codec | undefined {
  const { zstdCompress, createZstdCompress } = zlib as NodeZstd;
  if (!zstdCompress || !createZstdCompress) return undefined;
  return {
    name: "zstd",
    extension: ".zst",
    compress: promisify(zstdCompress),
    stream: (nar, sink) => pipeline(nar, createZstdCompress(STREAM_OPTIONS), sink),
  };
}
