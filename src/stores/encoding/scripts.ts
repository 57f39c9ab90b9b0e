// The shell text by which NARs are compressed, on both ends of a link. It needs POSIX tools, `head
// -c`, and zstd or gzip. A temporary file is unlinked as soon as it is open, so none is ever left.

import { quote } from "shlex";
import { z } from "zod";
import { parseStorePath } from "../../nix/index.ts";

/** The best first. Only zstd makes deltas. */
export const CODECS = ["zstd", "gzip"] as const;
export type LinkCodec = (typeof CODECS)[number];
export type CopyDirection = "upload" | "download";
/** zstd holds both NARs of a delta in memory, and needs about three times the size of one. */
export const MAX_DELTA_BYTES = 256 * 1024 ** 2;
/** A probe sends these numbers of bytes in turn, for as long as the link is quick. */
export const PROBE_ROUNDS = [2 ** 16, 2 ** 18, 2 ** 20, 2 ** 22];
export const READY = "drover-ready";

const nar = z.object({ path: z.string().transform(parseStorePath), narSize: z.int().min(0) });
type NarSource = z.infer<typeof nar>;
const encoding = { codec: z.enum(CODECS), base: nar.optional() };
const requestSchema = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("probe"), direction: z.enum(["upload", "download"]) }),
  // The input is that of `nix-store --serve`, encoded. Its replies come back as they are.
  z.object({ kind: z.literal("upload"), ...encoding }),
  // The output is one NAR, encoded. If several followed each other, a short one would not show.
  z.object({ kind: z.literal("download"), ...encoding, nar }),
]);

/** What the far end of a link is to do. A gateway is sent this, and a shell the script for it. */
export type TransferRequest = z.infer<typeof requestSchema>;

/** How the far end reaches its store. */
export interface StoreCommands {
  readonly serve: string;
  /** Prints one NAR. */
  dump(nar: NarSource): string;
}

export function parseTransferRequest(json: string): TransferRequest {
  try {
    return requestSchema.parse(JSON.parse(json));
  } catch {
    throw new Error("that is not a transfer that this release of Drover knows");
  }
}

/** `nixStore` is shell text. `--export` reads any store, and puts eight bytes before the NAR. */
export function commandsOfNix(nixStore: string): StoreCommands {
  return {
    serve: `${nixStore} --serve --write`,
    dump: ({ path, narSize }) =>
      `${nixStore} --export ${quote(path)} </dev/null | tail -c +9 | head -c ${narSize}`,
  };
}

/** It first prints a line of `READY` and the codecs that it has, and reads its input only then. */
export function transferScript(request: TransferRequest, store: StoreCommands): string {
  const codecs = `$(for c in ${CODECS.join(" ")}; do command -v $c >/dev/null && echo $c; done)`;
  return `{ echo ${READY} ${codecs}\n${bodyOf(request, store)}\nexit; }\n`;
}

/**
 * A command that encodes or decodes its input. With a command that prints the base, it makes or
 * applies a delta. That passes nothing on until zstd has found the checksum right.
 */
export function filterScript(mode: "encode" | "decode", codec: LinkCodec, base?: string): string {
  const program = codec === "zstd" ? "zstd -q -c --single-thread" : "gzip -c";
  if (!base) return `${program} ${mode === "encode" ? "-3" : "-d"}`;
  const patch = `${program} -f --memory=512MB --patch-from=/dev/fd/4`;
  // The limit is in blocks of 512 bytes, and stops whatever is larger than a delta may be.
  const limit = `ulimit -c 0; ulimit -f ${(MAX_DELTA_BYTES + 2 ** 24) / 512}`;
  const work =
    mode === "encode"
      ? `cat >&5 && wait && ${patch} -1 --long /dev/fd/6`
      : `wait && ${patch} -d >&5 && cat <&6`;
  return `(${openTemporary(3, 4)} && ${openTemporary(5, 6)} || exit
{ ${base}; } | (${limit}; cat >&3) &
${limit}; ${work})`;
}

function bodyOf(request: TransferRequest, { serve, dump }: StoreCommands): string {
  if (request.kind === "probe") {
    const round =
      request.direction === "upload"
        ? "read -r _ || exit; head -c $n >/dev/null; echo"
        : "read -r _ || exit; head -c $n /dev/urandom";
    return `for n in ${PROBE_ROUNDS.join(" ")}; do ${round}; done`;
  }
  const base = request.base && dump(request.base);
  if (request.kind === "upload") return `${filterScript("decode", request.codec, base)} | ${serve}`;
  return `${dump(request.nar)} | ${filterScript("encode", request.codec, base)}`;
}

function openTemporary(writeFd: number, readFd: number): string {
  return `t=$(mktemp) && exec ${writeFd}>"$t" ${readFd}<"$t" && rm "$t"`;
}
