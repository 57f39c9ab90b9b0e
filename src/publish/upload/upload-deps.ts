import type { Clock } from "../../time/index.ts";
import type { ObjectStore, ObjectStoreOptions } from "../cache/object-store.ts";
import type { AttestationSource } from "../provenance/attestation.ts";
import type { LogReader } from "./object-sender.ts";
import type { UploadSource } from "./store-reader.ts";
import type { SourceAddress } from "./upload-job.ts";

export interface UploadDeps extends AttestationSource {
  readonly clock: Clock;
  readonly stateDir: string;
  readonly readLog: LogReader;
  /** Returns the same object for equal addresses. */
  sourceAt(address: SourceAddress): UploadSource;
  openCache(url: string, options: ObjectStoreOptions): Promise<ObjectStore>;
  log(level: "info" | "warn" | "error", message: string, fields: object): void;
}
