export { configLoader, loadConfig } from "./load.ts";
export { type Config, schedulerSettings } from "./schema.ts";
export { parseDuration } from "./values.ts";
