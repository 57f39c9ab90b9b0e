/**
 * In local time, the hour that repeats in autumn would be skipped. Our log has no place for its.
 */
export const CRON_OPTIONS = {
  timezone: "UTC",
  logger: { info() {}, warn() {}, error() {}, debug() {} },
};
