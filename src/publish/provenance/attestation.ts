import type { StorePath } from "../../nix/index.ts";

/** The signed provenance of one output, as a cache holds it. */
export interface Attestation {
  readonly path: StorePath;
  readonly narHash: string;
  /** Its key in a cache. */
  readonly key: string;
  /** A DSSE envelope, as one line of JSON. */
  readonly body: Buffer;
}

export const ATTESTATION_CONTENT_TYPE = "application/jsonl";

/** What an uploader needs of provenance. */
export interface AttestationSource {
  /**
   * What is stored for a path with these contents, which is nothing if it was not built here.
   * Waits for a statement that is still being written. `narHash` is as in a `PathInfo`.
   */
  attestationsOf(path: StorePath, narHash: string): Promise<Attestation[]>;
}
