export { type HttpSources, httpServer } from "./http.ts";
export { printableLog } from "./printable-log.ts";
export { RecentBuilds } from "./recent.ts";
export type { Status } from "./status.ts";
export { redact } from "./status.ts";
