import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: [process.env.SHARDSMITH_SLOW ? "tests/slow/*.test.ts" : "tests/*.test.ts"],
    isolate: false, // Loading the source anew for each file would take a third of the time.
    testTimeout: 120_000,
    maxWorkers: availableParallelism(),
  },
});
