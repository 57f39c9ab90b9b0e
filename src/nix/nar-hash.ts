import { fromNix32 } from "./store-path.ts";

const HEX_DIGITS = 64;

/** The digest of a `PathInfo.narHash`, whichever way its store spelled it. */
export function narDigest(narHash: string): Buffer {
  const digits = narHash.replace(/^sha256:/, "");
  return digits.length === HEX_DIGITS ? Buffer.from(digits, "hex") : fromNix32(digits);
}
