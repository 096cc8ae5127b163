import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: [process.env.SHARDSMITH_SLOW ? "tests/slow/*.test.ts" : "tests/*.test.ts"],
    testTimeout: 120_000,
    maxWorkers: availableParallelism(),
  },
});
