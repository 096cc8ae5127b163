// The addon is handed damaged jobs, derivations and steps. It may refuse or run them, but never leaves its memory.
// native/tests/transfer_test.cc does the like under the sanitizers.
import { describe, expect, onTestFinished, test } from "vitest";
import { type EncodedJob, instructionSet, loadAddon } from "../src/addon/load.js";
import type { BufferId, NativeSession } from "../src/addon/steps.js";
import { range } from "../src/base/collections.js";
import { Dice, damageTree, FUZZ_FACTOR } from "./support/mutate.js";

const [GUARD, SIZE, MARK] = [4096, 512, 0x3c];
const STRANGERS = [undefined, NaN, {}, new Uint8Array(3), new Float32Array(9), new Float64Array(9)];
const timeout = 120_000 * FUZZ_FACTOR;

/** A file in memory, between bytes that must stay as they are. */
function guarded() {
  const all = Buffer.alloc(GUARD + SIZE + GUARD, MARK);
  const isIntact = () =>
    [all.subarray(0, GUARD), all.subarray(-GUARD)].every((guard) => guard.equals(Buffer.alloc(GUARD, MARK)));
  return { file: all.subarray(GUARD, GUARD + SIZE), isIntact };
}

const dense = (file: number, rows: number, cols: number) =>
  Float64Array.of(0, 0, rows, cols, file, 0, cols, 1, 0);
const operand = (rows: number, cols: number) => ({
  ...{ rows, cols, type: 1 },
  extents: [{ row: 0, col: 0, rows, cols, file: 0, offset: 0, rowStride: cols, colStride: 1 }],
});
const place = (offset: number) => ({ file: 0, offset });

/** File 0 is read and file 1 is written. Files 2 and 3 are derived. All are 8 × 16. */
const filesAround = (target: Uint8Array) => [
  guarded().file,
  target,
  {
    derivation: {
      ...{ kind: "packed", gives: "values", rows: 8, cols: 16, code: "uint4", packing: "rows", zero: 8 },
      ...{ blockRows: 1, blockCols: 8, codes: { ...place(448), pitch: 8 } },
      scales: { ...place(480), dtype: "bf16", transposed: false },
      zeros: { ...place(496), packing: "int8" },
      global: { ...place(508), dtype: "fp32", divides: false },
      columns: { ...place(480), dtype: "bf16" },
    },
  },
  {
    derivation: {
      kind: "merged",
      base: operand(8, 16),
      b: operand(8, 2),
      a: operand(2, 16),
      first: 0,
      step: 1,
      scale: 2,
    },
  },
];

function jobFrom(source: number, target: Uint8Array) {
  return {
    files: filesAround(target),
    extents: Float64Array.of(...dense(source, 8, 16), ...[0, 0, 8, 16, 1, 0, 1, 8, 1]),
    tasks: Float64Array.of(0, 0, 8, 16, 0, 0, 1, 0, 1),
    weaves: Float64Array.of(0, 2, 0, 0),
    checksums: Float64Array.of(0, SIZE),
    ...{ tolerateDrift: false, threads: 2, bufferBytes: 1 << 16, instructionSet: instructionSet() },
  } as unknown as EncodedJob;
}

/** Each is a method and its arguments. Handles count from 1, in the order of the steps that make them. */
function stepsAround(target: Uint8Array): [string, ...unknown[]][] {
  const encoding = {
    recipe: "modelopt-int4",
    code: "int4",
    packing: "rows",
    scaleType: "fp32",
    precision: "bf16",
  };
  const box = {
    row: 0,
    col: 0,
    rows: 8,
    cols: 16,
    codes: { file: 1, offset: 448 },
    scales: { file: 1, offset: 0 },
  };
  const none = undefined;
  return [
    ...filesAround(target).map((file): [string, unknown] => ["file", file]),
    ["matrix", 8, 16, 1, dense(0, 8, 16), false], // 1
    ["matrix", 8, 16, 0, dense(2, 8, 16), false], // 2
    ["matrix", 8, 16, 0, dense(3, 8, 16), true], // 3
    ["lookup", 1, Uint32Array.of(0, 7, 3, 3)], // 4: 4 × 16
    ["linear", 4, 2, none], // 5: 4 × 8
    ["constant", new Float32Array(8).fill(1)], // 6
    ["normalize", 5, 6, 6, 1e-5, true, 0], // 7
    ["route", 7, 8, 2, true, none, true, 6, 2, 1, 2, 1], // 8
    ["dispatch", 4, 8], // 9: 8 × 16
    ["groupedLinear", 9, 8, [1, 2, 3, 1, 2, 3, 1, 2], []], // 10: 8 × 8
    ["combine", 10, 8], // 11: 4 × 8
    ["rotate", 4, 11, 8], // 12
    ["attend", 12, 5, 7, Uint32Array.of(0, 1, 0, 2, 0, 3, 1, 4), 1, 8, 0.5, 8, none], // 13: 4 × 16
    ["repeat", 11, 8, 2], // 14
    ["activate", 13, 14, 0, 7, 1], // 15
    ["roundInput", 15, 16, 2, 0.5], // 16
    ["scale", 16, 2, 6], // 17
    ["tally", 4], // 18
    ["copy", 5, 0, 8, 17, 8, 16, 4, 8],
    ["observe", 18, 17, 4],
    ["readTally", 18],
    ["countFlips", 8, 8],
    ["compare", 1, 2, 1, 2, [3], 0.5, 0],
    ["encode", 3, { ...encoding, blockRows: 1, blockCols: 8, global: 1 }, [box]],
  ];
}

const newSession = (threads = 1) => new (loadAddon().Session)(instructionSet(), threads, false, 1 << 16);

async function runSteps(steps: [string, ...unknown[]][]) {
  const session = newSession();
  try {
    for (const [method, ...args] of steps)
      Reflect.apply(session[method as keyof NativeSession], session, args);
    return await session.run();
  } finally {
    session.close();
  }
}

/** Both outcomes must be common, or the damage has stopped reaching what lies behind the checks. */
async function fuzz(seeds: number, run: (target: Uint8Array, dice: Dice) => Promise<unknown>) {
  let refused = 0;
  for (const seed of range(seeds * FUZZ_FACTOR)) {
    const { file, isIntact } = guarded();
    await run(file, new Dice(seed)).catch(() => refused++);
    expect(isIntact(), `seed ${seed}`).toBe(true);
  }
  expect(refused / (seeds * FUZZ_FACTOR)).toSatisfy((share: number) => share > 0.3 && share < 0.95);
}

describe("seeded damage", { timeout }, () => {
  test.each([0, 2, 3])("to a job that reads file %i", async (source) => {
    const run = async (job: EncodedJob) => loadAddon().startTransfer(job).done;
    expect((await run(jobFrom(source, guarded().file))).failure).toBeUndefined();
    await fuzz(200, (target, dice) => run(damageTree(jobFrom(source, target), dice, STRANGERS)));
  });

  test("to steps", async () => {
    expect(await runSteps(stepsAround(guarded().file))).toEqual({});
    await fuzz(800, (target, dice) => {
      const steps = stepsAround(target);
      const index = dice.below(steps.length);
      const [method, ...args] = steps[index];
      // An array of a billion values is sound, and would only fill the memory.
      if (method === "repeat") args[2] = dice.pick([0, 3, 2 ** 32, 2 ** 53]);
      else damageTree(args, dice, STRANGERS);
      return runSteps(steps.with(index, [method, ...args]));
    });
  });
});

test("sizes that would wrap around are refused", () => {
  const session = newSession();
  onTestFinished(() => session.close());
  const [small, huge] = [session.buffer(2048), session.buffer(2 ** 40)];
  const attend = (q: BufferId, heads: number, size: number) =>
    session.attend(q, small, small, Uint32Array.of(0, 1), heads, size, 1, 1, undefined);
  expect(() => session.buffer(2 ** 53)).toThrow("too large");
  expect(() => session.repeat(huge, 2 ** 40, 2 ** 24 + 1)).toThrow("too large");
  expect(() => attend(small, 2 ** 53, 2048)).toThrow("too large");
  expect(() => newSession(2 ** 40)).toThrow("too many threads");
});

test("a routing, whose indices a failed run leaves unset, cannot be kept", () => {
  const session = newSession();
  onTestFinished(() => session.close());
  const routing = session.route(session.buffer(4), 4, 1, false, undefined, false, undefined, 1, 0, 0, 1);
  expect(() => session.keep(routing as unknown as BufferId)).toThrow("a routing is kept");
});
