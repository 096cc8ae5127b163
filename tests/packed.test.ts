// Quantized matrices as the addon reads them, against a packer in plain TypeScript.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { derivedFile } from "../src/addon/files.js";
import { loadAddon } from "../src/addon/load.js";
import type { Packed, Place } from "../src/addon/packed.js";
import { type Matrix, Session } from "../src/addon/session.js";
import { type Box, transfer } from "../src/addon/transfer.js";
import type { LocalFile } from "../src/io/files.js";
import { DEVICES } from "./support/devices.js";
import { scratch } from "./support/files.js";
import { type Form, pack, type Random, seeded } from "./support/packer.js";

const [ROWS, COLS] = [37, 203];
const BASE: Form = {
  code: "uint4",
  packing: "rows",
  rows: ROWS,
  cols: COLS,
  blockRows: 1,
  blockCols: 32,
  scaleType: "fp16",
};
const GPTQ = { packing: "gptq", transposed: true, zero: 1, zeros: "gptq" } as const;
const AWQ = { packing: "awq", transposed: true, zeros: "awq" } as const;
const FORMS: Record<string, Partial<Form>> = {
  "FP8 in blocks": { code: "e4m3", blockRows: 16, blockCols: 48, scaleType: "fp32" },
  "FP8 with one scale": { code: "e4m3", blockRows: ROWS, blockCols: COLS, scaleType: "fp32" },
  "INT8 with zeros": { code: "int8", blockCols: COLS, scaleType: "bf16", zeros: "int8" },
  "UINT8 with zeros in words": { code: "uint8", zeros: "words" },
  "UINT4 in odd groups": { blockCols: 7, zero: 8 },
  "UINT4 with zeros in words": { zeros: "words" },
  NVFP4: { code: "e2m1", blockCols: 16, scaleType: "fp8_e4m3", global: "multiplies" },
  "NVFP4 with a divisor": { code: "e2m1", blockCols: 16, scaleType: "fp8_e4m3", global: "divides" },
  MXFP4: { code: "e2m1", scaleType: "fp8_e8m0" },
  "row pairs": { code: "int4", packing: "row pairs", scaleType: "fp32" },
  "row pairs with columns": { code: "int4", packing: "row pairs", columns: true },
  GPTQ: { ...GPTQ, groups: false },
  "GPTQ with activation order": { ...GPTQ, groups: true },
  "GPTQ in 8 bits": { ...GPTQ, code: "uint8" },
  AWQ,
};

const make = (form: Partial<Form>, withNan = true) =>
  pack({ ...BASE, ...form }, join(scratch(), "w."), seeded(1), withNan);
const whole = ({ rows, cols }: Packed): Box => ({ row: 0, col: 0, rows, cols });
const fileOf = (packed: Packed) => derivedFile("w", "the weight", packed);

function matrixOf(file: LocalFile, rows: number, cols: number): Matrix {
  const extent = { row: 0, col: 0, rows, cols, file, offset: 0, rowStride: cols, colStride: 1 };
  return { rows, cols, dtype: "fp32", extents: [extent] };
}

async function read(packed: Packed, box = whole(packed), bufferBytes = 16 << 20) {
  const values = new Float32Array(box.rows * box.cols);
  const target = {
    ...box,
    file: { name: "out", size: values.byteLength },
    offset: 0,
    rowStride: box.cols,
    colStride: 1,
  };
  const sources = matrixOf(fileOf(packed), packed.rows, packed.cols).extents;
  await transfer([{ box, from: "fp32", to: "fp32", sources, replicas: [], targets: [target] }], {
    threads: 1,
    bufferBytes,
    tolerateDrift: false,
    locate: () => new Uint8Array(values.buffer),
    explain: () => new Error("a fault"),
  });
  return values;
}

function randomBox({ rows, cols }: Packed, random: Random): Box {
  const [row, col] = [random(rows), random(cols)];
  return { row, col, rows: 1 + random(rows - row), cols: 1 + random(cols - col) };
}

async function expectBoxes(packed: Packed, expected: Float32Array, count: number, bufferBytes?: number) {
  const random = seeded(2);
  for (const box of [whole(packed), ...Array.from({ length: count }, () => randomBox(packed, random))]) {
    const at = (i: number) => (box.row + Math.floor(i / box.cols)) * packed.cols + box.col + (i % box.cols);
    const wrong = (await read(packed, box, bufferBytes)).findIndex(
      (value, i) => !Object.is(value, expected[at(i)]),
    );
    expect({ box, wrong }).toEqual({ box, wrong: -1 });
  }
}

function overwrite({ file, offset }: Place, bytes: number[]) {
  const content = readFileSync(file.path);
  content.set(bytes, offset);
  writeFileSync(file.path, content);
}

afterEach(() => void vi.unstubAllEnvs());

describe.each(loadAddon().instructionSets())("%s", (name) => {
  beforeEach(() => void vi.stubEnv("SHARDSMITH_ISA", name));

  test.each(Object.entries(FORMS))("decodes any box of %s", async (_, form) => {
    const { packed, values, reach, scales, down, across } = make(form);
    await expectBoxes(packed, values, 6);
    await expectBoxes({ ...packed, gives: "reach" }, reach, 1);
    await expectBoxes({ ...packed, gives: "scales", rows: down, cols: across }, scales, 1);
  });

  test("lets values differ by their reaches and a share of their size", async () => {
    const stored = (values: number[]) => {
      const path = join(scratch(), "values");
      writeFileSync(path, Float32Array.from(values));
      return matrixOf({ name: "values", path, size: 4 * values.length }, 1, values.length);
    };
    const [a, b] = [stored([1, 1, 6, -8, 1, 1]), stored([1.75, 2.5, 8, -5.5, 1, Number.NaN])];
    const reaches = [stored([0.25, 0.5, 0, 0, 0, 9]), stored([0.5, 0.25, 0, 0.25, 0, 9])];
    const session = new Session({ cuda: false, threads: 1 });
    const results = [
      session.compare(a, b, [], { reaches: reaches.slice(0, 1), relative: 0 }),
      session.compare(a, b, [], { reaches, relative: 0 }),
      session.compare(a, b, [], { reaches, relative: 0.25 }),
      session.compare(a, b, [], { reaches, relative: 0.5 }),
    ];
    await session.run({});
    expect(results.map((result) => [result().apart, result().first])).toEqual([
      [5, 0],
      [4, 1],
      [3, 1],
      [1, 5],
    ]);
  });
});

describe.each(DEVICES)("products on $name", ({ device, env }) => {
  /** Two copies of a box of the matrix, one above the other, times the rows of the identity. */
  async function expectProduct({ packed, values }: ReturnType<typeof make>, box: Box) {
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    const { rows, cols } = box;
    const part = {
      ...box,
      col: 0,
      file: fileOf(packed),
      offset: 4 * (box.row * COLS + box.col),
      rowStride: COLS,
      colStride: 1,
    };
    const extents = [0, rows].map((row) => ({ ...part, row }));
    const session = new Session({ cuda: device === "cuda", threads: 1 });
    const identity = new Float32Array(cols * cols).map((_, i) => Number(i % (cols + 1) === 0));
    const weights = session.matrix({ rows: 2 * rows, cols, dtype: "fp32", extents });
    const y = session.readBuffer(session.steps.linear(session.steps.constant(identity), weights, undefined));
    await session.run({});
    const at = (i: number) => (box.row + (i % rows)) * COLS + box.col + Math.floor(i / (2 * rows));
    expect(y().findIndex((value, i) => value !== values[at(i)])).toBe(-1);
    session.close();
  }

  test.each([
    "FP8 in blocks",
    "INT8 with zeros",
    "NVFP4",
    "row pairs with columns",
    "GPTQ",
    "GPTQ with activation order",
    "GPTQ in 8 bits",
    "AWQ",
  ])("take any slice of %s", async (form) => {
    const matrix = make(FORMS[form], false);
    // On a block's edge, inside one block, off the edge, and inside a byte.
    for (const [col, cols] of [
      [96, 53],
      [34, 7],
      [18, 40],
      [33, 5],
    ]) {
      await expectProduct(matrix, { row: 3, col, rows: 18, cols });
    }
  });
});

test.each([GPTQ, AWQ])("decodes $packing codes that take several reads", async (form) => {
  const { packed, values } = make({ ...form, rows: 531, cols: 777 });
  await expectBoxes(packed, values, 2);
  // In little memory a tile is three rows, and they are read ahead in several stripes.
  await expectBoxes(packed, values, 2, 30_000);
});

test.each<[string, Partial<Form>, "scales" | "global" | "columns" | "groups", number[]]>([
  ["an infinite scale", {}, "scales", [0, 0x7c]],
  ["an E4M3 NaN", FORMS.NVFP4, "scales", [0xff]],
  ["an E8M0 NaN", FORMS.MXFP4, "scales", [0xff]],
  ["an infinite divisor", FORMS["NVFP4 with a divisor"], "global", [0, 0, 0x80, 0x7f]],
  ["a divisor of zero", FORMS["NVFP4 with a divisor"], "global", [0, 0, 0, 0]],
  ["a NaN among the columns", { columns: true }, "columns", [0xc0, 0x7f]],
  ["a group past the last", { groups: true }, "groups", [7, 0, 0, 0]],
  ["a negative group", { groups: true }, "groups", [0xff, 0xff, 0xff, 0xff]],
])("refuses %s", async (_, form, array, bytes) => {
  const { packed } = make(form);
  overwrite(packed[array] as Place, bytes);
  await expect(read(packed)).rejects.toThrow(
    array === "groups" ? "the weight has a g_idx" : "the weight has a scale",
  );
});

test.each(Object.entries(FORMS))("refuses %s if any array is a byte short", async (_, form) => {
  const { packed } = make(form);
  for (const array of ["codes", "scales", "zeros", "groups", "global", "columns"] as const) {
    const place = packed[array];
    if (!place) continue;
    const moved = { ...packed, [array]: { ...place, offset: place.offset + 1 } };
    await expect(read(moved)).rejects.toThrow("a packed array leaves its file");
  }
});
