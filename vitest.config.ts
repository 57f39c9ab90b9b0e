import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    setupFiles: ["test/seed.ts"],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // The end-to-end tests mostly wait on other processes.
    maxWorkers: 4,
    expect: { requireAssertions: true },
  },
});
