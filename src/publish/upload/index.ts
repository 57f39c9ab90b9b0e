export { openObjectStore } from "../cache/open-object-store.ts";
export { CacheUploader } from "./cache-uploader.ts";
export { POST_BUILD_HOOK } from "./post-build-hook-target.ts";
export { StoreReader } from "./store-reader.ts";
export { abandonedReports, storedReport } from "./stored-report.ts";
export { sourceAddressOf } from "./upload-job.ts";
