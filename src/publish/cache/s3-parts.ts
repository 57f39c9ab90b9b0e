const MIB = 1024 * 1024;
/** S3's limit. */
const MAX_PARTS = 10_000;
/** Above S3's least, 5 MiB, so that a request's round trip is small beside its transfer. */
const MIN_PART_BYTES = 16 * MIB;

/** Up to this size an object goes in one PUT, because services throttle by requests. */
export const MAX_SINGLE_PUT_BYTES = 2 * MIN_PART_BYTES;

export interface ByteRange {
  readonly start: number;
  /** The first byte after the range. */
  readonly end: number;
}

/** Cuts an object into parts. All but the last have one size, as Cloudflare's R2 demands. */
export function partsOf(size: number): ByteRange[] {
  const partBytes = Math.max(MIN_PART_BYTES, Math.ceil(size / MAX_PARTS / MIB) * MIB);
  return Array.from({ length: Math.ceil(size / partBytes) }, (_, index) => ({
    start: index * partBytes,
    end: Math.min(size, (index + 1) * partBytes),
  }));
}
