export { openObjectStore } from "../cache/open-object-store.ts";
export { StoreReader } from "./store-reader.ts";
export { abandonedReports, storedReport } from "./stored-report.ts";
export { storeAddressOf } from "./upload-job.ts";
export { Uploader } from "./uploader.ts";
