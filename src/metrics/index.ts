export { httpServer } from "./http.ts";
export { RecentBuilds } from "./recent.ts";
export type { GraphStatus, Status } from "./status.ts";
