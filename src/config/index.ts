export { readUrlOf } from "./caches.ts";
export { prepareEnvironmentFile } from "./environment-file.ts";
export { configLoader, loadConfig } from "./load.ts";
export { type Config, schedulerSettings } from "./schema.ts";
export { readCacheKeys, readGatewayKey, readLogToken, readProvenanceKey } from "./secret-files.ts";
export { parseDuration } from "./values.ts";
