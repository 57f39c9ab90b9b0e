export { httpServer } from "./http.ts";
export { RecentBuilds } from "./recent.ts";
export type { Status } from "./status.ts";
