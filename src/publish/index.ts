export { CACHE_INFO, CACHE_INFO_TYPE, ensureCacheInfo, readCacheInfo } from "./cache/cache-info.ts";
export {
  type CacheLocation,
  CacheUrlError,
  cacheParameters,
  parseCacheUrl,
} from "./cache/cache-url.ts";
export { CacheRefusal, type ObjectBody, type ObjectStore } from "./cache/object-store.ts";
export { openObjectStore } from "./cache/open-object-store.ts";
export { MIN_AGE_MS } from "./cache/records.ts";
export type { Attestation, AttestationSource } from "./provenance/attestation.ts";
export type { Attestor } from "./provenance/attestor.ts";
export type { PathHasher, PathReport } from "./provenance/verify.ts";
export type { TrimOptions, TrimReport } from "./trim/index.ts";

/** Only those who sign or check provenance load its code. */
export function loadProvenance(): Promise<typeof import("./provenance/index.ts")> {
  return import("./provenance/index.ts");
}
export type { CacheUploader } from "./upload/cache-uploader.ts";
export type { UploadSource } from "./upload/store-reader.ts";
export type { UploadDeps } from "./upload/upload-deps.ts";
export type { SourceAddress } from "./upload/upload-job.ts";
export type { CacheReport } from "./upload/upload-report.ts";

/** Those who have no cache do not pay for loading the uploader. */
export function loadUploads(): Promise<typeof import("./upload/index.ts")> {
  return import("./upload/index.ts");
}

export function loadTrim(): Promise<typeof import("./trim/index.ts")> {
  return import("./trim/index.ts");
}
