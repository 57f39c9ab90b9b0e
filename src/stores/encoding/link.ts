import type { PathInfo, Store } from "../../nix/index.ts";
import { batchesOf, totalNarSize } from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import type { LocalStore } from "../local-store.ts";
import { findBases } from "../similar-paths.ts";
import type { CodecCopyDeps, EncodedCopy } from "./encoded-copy.ts";
import { CodecCopy, sshCompressedCopy } from "./encoded-copy.ts";
import type { StartedTransfer } from "./far-end.ts";
import { isOnPath } from "./local-filter.ts";
import { probeLink } from "./probe-link.ts";
import type { CopyDirection, LinkCodec } from "./scripts.ts";
import { MAX_DELTA_BYTES } from "./scripts.ts";

const MB = 1e6;
/** On a faster link, each of these would only slow a copy down. In bytes a second. */
const SLOW_BELOW = { zstd: 40 * MB, gzip: 8 * MB, ssh: 8 * MB };
/** An encoded copy starts a channel and some programs, so it must be able to save this long. */
const WORTH_SAVING_MS = 150;
export const MIN_ENCODED_BYTES = 64 * 1024;
/** A smaller copy does not pay for finding out how fast its link is. */
const MIN_PROBED_BYTES = 3 * MB;
const PROBE_SHARE = 1 / 8;
const MEASURED_FOR_MS = 10 * 60_000;
/** Paths are compressed together up to this size. Others that want one of them wait for all. */
const MAX_PART_BYTES = 64 * MB;

/** Consecutive paths of a copy, and the way in which they go, unless they go whole. */
export interface CopyPart {
  readonly infos: readonly PathInfo[];
  readonly via?: EncodedCopy | undefined;
}

export interface LinkCopy extends Omit<CodecCopyDeps, "narOf"> {
  readonly direction: CopyDirection;
  /** The store of this host, in which bases are sought. */
  readonly local: LocalStore | undefined;
  readonly far: Pick<Store, "pin" | "pathInfos">;
}

interface Measurement {
  readonly at: number;
  /** Absent if the far end cannot run a probe, until a whole copy has been timed. */
  readonly bytesPerSecond: number | undefined;
  readonly codec: LinkCodec | "ssh";
}

/** The best way to compress that both ends have. */
export function commonCodec(started: StartedTransfer | undefined): LinkCodec | "ssh" {
  return started?.codecs.find(isOnPath) ?? "ssh";
}

/** Owns what is known of the link to one machine, and decides how paths cross it. */
export class Link {
  readonly #measured = new Map<CopyDirection, Promise<Measurement>>();
  #usesDeltas = false;

  constructor(readonly clock: Clock) {}

  /** Whether the latest large upload was to be sent as a delta where it could. */
  get usesDeltas(): boolean {
    return this.#usesDeltas;
  }

  /** Divides paths, whose references come first, into the parts in which they are copied. */
  async divide(infos: readonly PathInfo[], copy: LinkCopy): Promise<CopyPart[]> {
    const { direction, farEnd, local, far, signal } = copy;
    const total = totalNarSize(infos);
    const measurement = await this.#measure(total, copy);
    if (!measurement) return [{ infos }];
    const { codec, bytesPerSecond = Number.POSITIVE_INFINITY } = measurement;
    const isSlow = bytesPerSecond < SLOW_BELOW[codec];
    if (direction === "upload") this.#usesDeltas = isSlow && codec === "zstd";
    const least = Math.max(MIN_ENCODED_BYTES, (bytesPerSecond * WORTH_SAVING_MS) / 1000);
    if (!isSlow || total < least) return [{ infos }];

    const large = infos.filter(({ narSize }) => narSize >= least && narSize <= MAX_DELTA_BYTES);
    const mayUseBases = local && codec === "zstd";
    const bases = mayUseBases
      ? await findBases(large, local, far, signal).catch(() => {})
      : undefined;
    const narOf = (base: PathInfo): AsyncIterable<Buffer> =>
      (local as LocalStore).verifiedNar(base, signal);
    const via = (base?: PathInfo): EncodedCopy =>
      codec === "ssh"
        ? sshCompressedCopy(farEnd, signal)
        : new CodecCopy({ ...copy, narOf }, codec, base);
    const isAlone = ({ path }: PathInfo): boolean => direction === "download" || !!bases?.has(path);
    return [...batchesOf(infos, MAX_PART_BYTES, isAlone)].map((part) => ({
      infos: part,
      via: totalNarSize(part) >= least ? via(bases?.get((part[0] as PathInfo).path)) : undefined,
    }));
  }

  /** Where no probe can run, copies that go whole show the speed. The fastest counts. */
  noteWholeCopy(direction: CopyDirection, bytes: number, ms: number): void {
    const measured = this.#measured.get(direction);
    if (!measured || bytes < MIN_PROBED_BYTES) return;
    const timed = (known: Measurement): Measurement => ({
      ...known,
      bytesPerSecond: Math.max(known.bytesPerSecond ?? 0, (1000 * bytes) / Math.max(1, ms)),
    });
    this.#measured.set(direction, measured.then(timed));
  }

  async #measure(bytes: number, copy: LinkCopy): Promise<Measurement | undefined> {
    const { direction } = copy;
    const earlier = this.#measured.get(direction);
    const known = earlier && (await earlier);
    if (known && this.clock.now() - known.at < MEASURED_FOR_MS) return known;
    if (bytes < MIN_PROBED_BYTES) return known;
    if (this.#measured.get(direction) === earlier)
      this.#measured.set(direction, this.#probe(bytes, copy));
    return this.#measured.get(direction);
  }

  async #probe(bytes: number, copy: LinkCopy): Promise<Measurement> {
    const { direction, farEnd } = copy;
    try {
      const started = await farEnd.startTransfer({ kind: "probe", direction });
      const bytesPerSecond =
        started && (await probeLink(started.channel, direction, bytes * PROBE_SHARE, copy));
      return { at: this.clock.now(), bytesPerSecond, codec: commonCodec(started) };
    } catch {
      // The next large copy tries again.
      return { at: Number.NEGATIVE_INFINITY, bytesPerSecond: undefined, codec: "ssh" };
    }
  }
}
