export { BackgroundWriter } from "./background-writer.ts";
export { type Backoff, backoffMs, withRetries } from "./backoff.ts";
export { type Clock, systemClock, type Timer, waitAtMost } from "./clock.ts";
export { startWatchdog } from "./watchdog.ts";
