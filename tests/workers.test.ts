// Many workers make the bytes of one.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { describe, expect, test } from "vitest";
import { scheduledWorker } from "../src/convert/job/worker.js";
import { convert } from "../src/index.js";
import { digest, fixture, fresh } from "./support/files.js";
import { expectTrueManifest, interrupt, longModel } from "./support/jobs.js";
import { noisyModel, optionsFor } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";

const RANKS = { to: "megatron-torch", tp: 2, pp: 2 } as const;
const SHARDS = { maxShardSize: "40KB" };
const block = async () =>
  (await converted(noisyModel({ hidden: 128, width: 256 }), { to: "hf", quantize: "fp8-channel" })).path;

test.each([
  ["ranks with a tied head", () => fixture("megatron/gpt2_torch_tp2_pp2_tied"), () => ({ ...RANKS, tp: 4 })],
  ["woven experts", () => fixture("hf/gpt_oss"), () => ({ ...RANKS, ep: 2 })],
  ["torch_dist", () => fixture("megatron/mixtral_dist_tp2_ep2"), () => ({ to: "megatron", ...SHARDS })],
  ["kept norms", () => fixture("hf/gemma3_text"), () => ({ to: "trtllm", tp: 2, pp: 2 })],
  [
    "calibrated ranks",
    () => noisyModel({ experts: 2 }),
    () => ({ to: "trtllm", tp: 2, pp: 2, ...optionsFor("fp8") }),
  ],
  ["quantized shards", noisyModel, () => ({ to: "hf", ...SHARDS, ...optionsFor("nvfp4") })],
  ["carried codes", block, () => ({ to: "hf", ...SHARDS })],
])("%s: in any order, or together", async (_, sourceOf, optionsOf) => {
  const [source, options] = [await sourceOf(), optionsOf()];
  const single = await converted(source, options);
  expectTrueManifest(single.path);
  const [inTurn, together] = [fresh(), fresh()];
  for (const index of [2, 0, 1]) {
    expect(existsSync(inTurn)).toBe(false);
    const { ok, published } = await convert(source, inTurn, { ...options, worker: `${index}/3` });
    expect([ok, published]).toEqual([true, index === 1]);
  }
  const results = await Promise.all(
    [0, 1].map((index) => convert(source, together, { ...options, worker: `${index}/2` })),
  );
  expect(results.filter(({ published }) => published)).toHaveLength(1);
  for (const path of [inTurn, together]) {
    expect(digest(path)).toEqual(digest(single.path));
    expect(readdirSync(dirname(path))).toEqual(["out"]);
  }
});

test("surplus workers succeed and touch nothing, before and after; the last one verifies", async () => {
  const [source, path] = [fixture("hf/llama"), fresh()];
  const run = (index: number) =>
    convert(source, path, { to: "megatron-torch", tp: 2, verify: true, worker: `${index}/5` });
  expect(await run(4)).toMatchObject({ ok: true, published: false, share: { files: [], bytes: 0 } });
  expect(readdirSync(dirname(path))).toEqual([]);
  expect((await run(0)).verification).toBeUndefined();
  expect((await run(0)).published).toBe(false);
  expect(await run(1)).toMatchObject({ published: true, verification: { ok: true } });
  for (const index of [3, 1]) expect(await run(index)).toMatchObject({ ok: true, alreadyDone: true });
  expect(readdirSync(dirname(path))).toEqual(["out"]);
});

test("shares are balanced, and each reads little more than it writes", async () => {
  const [source, path] = [longModel(), fresh()];
  const bytesRead = () => Number(/rchar: (\d+)/.exec(readFileSync("/proc/self/io", "utf8"))[1]);
  const options = { to: "megatron-torch", tp: 2, pp: 4 };
  const planned = await Promise.all(
    [0, 1, 2, 3].map((i) => convert(source, path, { ...options, dryRun: true, worker: `${i}/4` })),
  );
  const sizes = planned.map(({ share }) => share.bytes);
  expect(Math.max(...sizes) / Math.min(...sizes)).toBeLessThan(1.05);
  const before = bytesRead();
  const { share } = await convert(source, path, { ...options, worker: "3/4" });
  expect(bytesRead() - before).toBeLessThan(1.1 * share.bytes);
});

test("a failed worker is rerun alone, or another number of workers takes over what is left", async () => {
  const source = longModel();
  const clean = digest((await converted(source, RANKS)).path);
  for (const worker of ["1/2", undefined]) {
    const path = fresh();
    const { share } = await convert(source, path, { ...RANKS, worker: "0/2" });
    await interrupt(source, path, { ...RANKS, worker: "1/2" });
    const { resumedBytes } = await convert(source, path, { ...RANKS, worker });
    expect(worker ? resumedBytes > 0 : resumedBytes === share.bytes).toBe(true);
    expect([digest(path), readdirSync(dirname(path))]).toEqual([clean, ["out"]]);
  }
});

test.each(["2/2", "1", "-1/2", "0/0", "a/b"])("--worker %s is refused", async (worker) => {
  expect(await refused("bad-option", fixture("hf/llama"), { to: "hf", worker })).toContain("I/N");
});

describe("--distributed", () => {
  const env = (text: string) =>
    Object.fromEntries(text.split(" ").map((pair) => pair.replace(/^@/, "SLURM_ARRAY_TASK_").split("=")));

  test.each([
    ["RANK=3 WORLD_SIZE=8 SLURM_PROCID=0 SLURM_NTASKS=2", 3, 8],
    ["OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=4 SLURM_PROCID=0 SLURM_NTASKS=2", 1, 4],
    ["SLURM_PROCID=1 SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=2", 1, 2],
    ["@ID=5 @MIN=1 @MAX=7 @STEP=2 @COUNT=4 SLURM_PROCID=0", 2, 4],
    ["@ID=1 @MIN=0 @MAX=2 @COUNT=3 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2", 3, 6],
    ["JOB_COMPLETION_INDEX=2 JOB_COMPLETIONS=3", 2, 3],
  ])("%s", (text, index, count) => {
    expect(scheduledWorker(env(text), [])).toEqual({ index, count });
  });

  test.each([
    ["HOME=/", "No scheduler"],
    ["JOB_COMPLETION_INDEX=2", "not JOB_COMPLETIONS"],
    ["RANK=2 WORLD_SIZE=2", "RANK=2 is not one of"],
    ["@ID=3 @MIN=1 @MAX=7 @STEP=1 @COUNT=3", "not evenly spaced"],
  ])("%s is refused", (text, cause) => {
    expect(() => scheduledWorker(env(text), [])).toThrow(cause);
  });
});
