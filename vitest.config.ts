import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/{unit,e2e}/*.test.ts"],
    setupFiles: ["test/seed.ts"],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Only a wait that times out is tried again. CONTRIBUTING.md says why.
    retry: { count: 1, condition: /gave up waiting/ },
    // The end-to-end tests mostly wait on other processes.
    maxWorkers: 4,
    maxConcurrency: 2,
    // Loading the modules again for each file would take a twentieth of the time.
    isolate: false,
    expect: { requireAssertions: true, poll: { interval: 200 } },
    // Only the unit tests count, because the end-to-end tests run dist/ in other processes.
    coverage: { provider: "v8", include: ["src/**/*.ts"], reporter: ["text", "html"] },
  },
});
