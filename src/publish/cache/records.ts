// Drover keeps records in a cache, by which uploads and trims on any number of hosts keep out of
// each other's way. Nix does not look at them. None is ever overwritten.
//
// Before an upload relies on an object that is there already, it writes a mark that names the
// object, sees that no trim has its lock, and only then looks for the object. A trim first takes
// its lock, and only then reads the marks. So either the trim sees the mark, or the upload waits.
import { randomBytes } from "node:crypto";

/** The number is the version of the formats. */
const ROOT = "drover-v1";

/** Each has one name on each line: the hash part of a path, or the key of a NAR. */
export const MARKS = `${ROOT}/needed/`;
/** NARs whose narinfos a trim has deleted, in the same form. */
export const RETIRED = `${ROOT}/retired/`;
/** `NAME.TIME` has a store path on each line. The latest of a name counts. */
export const PINS = `${ROOT}/pins/`;
/** A trim has an object here for each period in which it may be running. */
export const LOCKS = `${ROOT}/trimming/`;
export const RECORD_TYPE = "text/plain";

/** An uploader writes a mark again after this long, so a trim honours marks that much longer. */
export const MARK_VALID_MS = 60 * 60_000;
/** An uploader relies on what it has written itself for this long, without a mark. */
export const FRESH_MS = 4 * 60_000;
/** So a trim deletes nothing that is younger than this. */
export const MIN_AGE_MS = 10 * 60_000;
/** The hosts' clocks must agree to within this. */
const LOCK_PERIOD_MS = 2 * 60_000;

export const lockPeriodAt = (time: number): number => Math.floor(time / LOCK_PERIOD_MS);

export function newRecordKey(folder: string, now: number): string {
  return `${folder}${Math.floor(now)}-${randomBytes(6).toString("hex")}`;
}

export function formatRecord(lines: Iterable<string>): Buffer {
  return Buffer.from([...lines, "end\n"].join("\n"));
}

export function parseRecord(key: string, bytes: Buffer | undefined): string[] {
  const lines = bytes?.toString().trimEnd().split("\n");
  if (lines?.pop() !== "end") throw new Error(`${key} could not be read, or is damaged`);
  return lines;
}
