export { readUrlOf } from "./caches.ts";
export { prepareEnvironmentFile } from "./environment-file.ts";
export { configLoader, loadConfig } from "./load.ts";
export { readLogToken } from "./log-token.ts";
export { type Config, schedulerSettings } from "./schema.ts";
export { readCacheKey, readGatewayKey, readProvenanceKey } from "./secret-key.ts";
export { parseDuration } from "./values.ts";
