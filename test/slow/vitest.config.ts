import { defineConfig } from "vitest/config";

// These tests need large downloads or a virtual machine, so each has a command of its own.
export default defineConfig({
  test: {
    include: ["test/slow/*.test.ts"],
    testTimeout: 900_000,
    hookTimeout: 1_800_000,
    expect: { requireAssertions: true },
  },
});
