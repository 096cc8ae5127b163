// kill -9 at seeded moments of a job, from its first write to its clearing up.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, watch } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { convert } from "../../src/index.js";
import { digest, fresh } from "../support/files.js";
import { longModel } from "../support/jobs.js";
import { converted, MAIN } from "../support/run.js";

const KILLS = 17;
const JOBS = [
  { to: "hf", dtype: "bf16" },
  { to: "megatron" },
  { to: "megatron-torch", tp: 2, pp: 2 },
  { to: "trtllm", tp: 2 },
  { to: "onnx" },
  { to: "hf", quantize: "int4" },
];

/** The delay counts from when the work folder appears. Returns how long the job lived from then, and whether it was killed. */
async function runKilled(source: string, path: string, options: object, delay: number) {
  const flags = Object.entries(options).flatMap(([key, value]) => [`--${key}`, String(value)]);
  const watcher = watch(dirname(path));
  const child = spawn(process.execPath, [MAIN, "convert", source, path, ...flags], { stdio: "ignore" });
  const exit = once(child, "exit");
  await Promise.race([once(watcher, "change"), exit]);
  watcher.close();
  const [start, timer] = [performance.now(), setTimeout(() => child.kill("SIGKILL"), delay)];
  const [status, signal] = await exit;
  clearTimeout(timer);
  expect(status ?? signal).toBeOneOf([0, "SIGKILL"]);
  return { lived: performance.now() - start, killed: signal !== null };
}

test.each(JOBS)(
  `%j resumes to the bytes of a clean run after each of ${KILLS} kills`,
  async (options) => {
    const source = longModel();
    const clean = digest((await converted(source, options)).path);
    let span = (await runKilled(source, fresh(), options, 1e6)).lived;
    let [kills, resumed, state] = [0, 0, JOBS.indexOf(options) + 1];
    while (kills < KILLS) {
      const path = fresh();
      state = (state * 48271) % 0x7fffffff;
      const { killed, lived } = await runKilled(source, path, options, (span * (state % 1000)) / 1000);
      if (killed) kills++;
      else span = lived;
      if (existsSync(path)) expect(digest(path)).toEqual(clean);
      const { resumedBytes, alreadyDone } = await convert(source, path, options);
      if (resumedBytes > 0 && !alreadyDone) resumed++;
      expect([digest(path), readdirSync(dirname(path))]).toEqual([clean, ["out"]]);
    }
    expect(resumed).toBeGreaterThan(0);
  },
  600_000,
);
