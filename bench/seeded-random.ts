import { createHash } from "node:crypto";

/** Returns a function like `Math.random`, whose numbers are the same for the same seed. */
export function seededRandom(seed) {
  let count = 0;
  return () => createHash("sha256").update(`${seed} ${count++}`).digest().readUInt32BE() / 2 ** 32;
}
