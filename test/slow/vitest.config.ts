import { defineConfig } from "vitest/config";

// These tests need large downloads, a virtual machine or long waits, so `npm test` leaves them to
// commands of their own.
export default defineConfig({
  test: {
    include: ["test/slow/*.test.ts"],
    testTimeout: 900_000,
    hookTimeout: 1_800_000,
    expect: { requireAssertions: true },
  },
});
