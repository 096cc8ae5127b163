// The native tile engine, on every instruction set that this CPU has.
import { closeSync, openSync, readFileSync, truncateSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { finishCrc } from "../src/addon/crc.js";
import { derivedFile } from "../src/addon/files.js";
import { loadAddon } from "../src/addon/load.js";
import { Session } from "../src/addon/session.js";
import { type Task, transfer } from "../src/addon/transfer.js";
import { weave } from "../src/addon/weave.js";
import { range } from "../src/base/collections.js";
import { openMember, readZipDirectory } from "../src/containers/zip/read.js";
import { layOutZip } from "../src/containers/zip/write.js";
import { localFile, withBytes } from "../src/io/files.js";
import { fixture, scratch } from "./support/files.js";
import { bitsOf, readSafetensorsFile, variantOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";

const SIZES = { fp32: 4, bf16: 2, fp16: 2 };
type Type = keyof typeof SIZES;
const OPTIONS = {
  threads: 3,
  bufferBytes: 40_000,
  tolerateDrift: false,
  explain: (fault: object) => new Error(JSON.stringify(fault)),
};

function fileOf(bytes: Uint8Array) {
  const path = join(scratch(), "source");
  writeFileSync(path, bytes);
  return { name: "source", path, size: bytes.length };
}

function vectorTask(bytes: Uint8Array, from: Type, to: Type): Task {
  const box = { row: 0, col: 0, rows: bytes.length / SIZES[from], cols: 1 };
  const dense = { ...box, offset: 0, rowStride: 1, colStride: 1 };
  const target = { name: "target", size: box.rows * SIZES[to] };
  return {
    box,
    from,
    to,
    sources: [{ ...dense, file: fileOf(bytes) }],
    replicas: [],
    targets: [{ ...dense, file: target }],
  };
}

async function runInMemory(task: Task) {
  const memory = Buffer.alloc(task.targets[0].file.size);
  return { memory, ...(await transfer([task], { ...OPTIONS, locate: () => memory })) };
}

const cast = async (bytes: Uint8Array, from: Type, to: Type) =>
  (await runInMemory(vectorTask(bytes, from, to))).memory;
const repeated = (value: number) => new Uint8Array(new Float32Array(40).fill(value).buffer);

/** Bytes below 64, which are finite as floats of any type. */
const noise = (length: number) =>
  Buffer.from(Array.from({ length }, (_, i) => Math.imul(i + 1, 2654435761) >>> 26));

interface Weaving {
  alternate: boolean;
  transposed: boolean;
  shards: number;
}

/** Matrices in one file, in shards of rows. In a shard they alternate row by row, or lie one below the other. */
function strandsIn(
  count: number,
  rows: number,
  cols: number,
  type: Type,
  { alternate, transposed, shards }: Weaving,
) {
  const [height, bytes] = [rows / shards, SIZES[type]];
  const [down, colStride] = transposed ? [1, count * height] : [cols, 1];
  const rowStride = alternate ? count * down : down;
  const start = (strand: number, shard: number) =>
    bytes * (shard * count * height * cols + strand * down * (alternate ? 1 : height));
  return {
    size: count * rows * cols * bytes,
    at: (strand: number, r: number, c: number) =>
      start(strand, Math.floor(r / height)) + bytes * ((r % height) * rowStride + c * colStride),
    extents: (strand: number, rest: object) =>
      range(shards).map((shard) => ({
        row: shard * height,
        col: 0,
        rows: height,
        cols,
        offset: start(strand, shard),
        rowStride,
        colStride,
        ...rest,
      })),
  };
}

/** FP32 gate and up of 4 × 3, from a transposed file in which they alternate. */
function gateAndUp(input: Buffer, to: Type): Task[] {
  const [from, onto] = (["fp32", to] as const).map((type, side) =>
    strandsIn(2, 4, 3, type, { alternate: side === 0, transposed: side === 0, shards: 1 }),
  );
  const [file, target] = [fileOf(input), { name: "target", size: onto.size }];
  return range(2).map((strand) => ({
    box: { row: 0, col: 0, rows: 4, cols: 3 },
    from: "fp32",
    to,
    sources: from.extents(strand, { file }),
    replicas: [],
    targets: onto.extents(strand, { file: target }),
  }));
}

describe.each(loadAddon().instructionSets())("%s", (instructionSet) => {
  beforeEach(() => void vi.stubEnv("SHARDSMITH_ISA", instructionSet));
  afterEach(() => void vi.unstubAllEnvs());
  const torch = readSafetensorsFile(fixture("casts.safetensors"));

  test.each([
    ["f32", "bf16"],
    ["f32", "f16"],
    ["bf16", "f16"],
    ["f16", "bf16"],
    ["f16", "f32"],
  ])("casts %s to %s as torch does", async (from, to) => {
    const [source, target] = [from, to].map((name) => name.replace(/^f/, "fp") as Type);
    expect((await cast(torch[from].data, source, target)).equals(torch[`${from}_to_${to}`].data)).toBe(true);
  });

  test("a NaN stays one, and only a finite value overflows", async () => {
    const lowPayloadNan = new Uint8Array(new Uint32Array(40).fill(0x7f800001).buffer);
    for (const to of ["bf16", "fp16"] as const) {
      const back = async (bytes: Uint8Array) =>
        (await cast(await cast(bytes, "fp32", to), to, "fp32")).readFloatLE();
      expect([await back(lowPayloadNan), await back(repeated(-Infinity))]).toEqual([Number.NaN, -Infinity]);
    }
    expect((await cast(repeated(65519), "fp32", "fp16")).readUInt16LE()).toBe(0x7bff);
    await expect(cast(repeated(-65520), "fp32", "fp16")).rejects.toThrow("overflow");
    await expect(cast(repeated(3.4e38), "fp32", "bf16")).rejects.toThrow("overflow");
  });

  test("moves any strided box, and its CRC is zlib's", async () => {
    const side = fc.record({
      transposed: fc.boolean(),
      step: fc.constantFrom(1, 1, 1, 2),
      gap: fc.nat(3),
      lead: fc.nat(9),
    });
    const size = fc.integer({ min: 1, max: 130 });
    const property = fc.asyncProperty(
      size,
      size,
      fc.constantFrom<Type>("fp32", "bf16"),
      side,
      side,
      async (rows, cols, type, ...sides) => {
        const bytes = SIZES[type];
        const box = { row: 0, col: 0, rows, cols };
        const [from, to] = sides.map(({ transposed, step, gap, lead }) => {
          const line = step * (transposed ? rows : cols) + gap;
          const [rowStride, colStride] = transposed ? [step, line] : [line, step];
          const at = (r: number, c: number) => lead + (r * rowStride + c * colStride) * bytes;
          return { extent: { ...box, offset: lead, rowStride, colStride }, at, size: at(rows, cols) };
        });
        const input = Buffer.from(
          Array.from({ length: from.size }, (_, i) => Math.imul(i, 2654435761) >>> 24),
        );
        const expected = Buffer.alloc(to.size);
        for (let i = 0; i < rows * cols; i++) {
          const [r, c] = [Math.floor(i / cols), i % cols];
          input.copy(expected, to.at(r, c), from.at(r, c), from.at(r, c) + bytes);
        }
        const checksum = { offset: 0, size: to.size };
        const sources = [{ ...from.extent, file: fileOf(input) }];
        const targets = [{ ...to.extent, file: { name: "target", size: to.size }, checksum }];
        const { memory, rawCrcs } = await runInMemory({
          box,
          from: type,
          to: type,
          sources,
          replicas: sources,
          targets,
        });
        expect(memory.equals(expected)).toBe(true);
        expect(finishCrc(rawCrcs.get(checksum), checksum.size)).toBe(crc32(expected));
      },
    );
    await fc.assert(property, { seed: 3, numRuns: 60 });
  });

  test("moves matrices that alternate row by row as one, with any number of threads", async () => {
    const side = fc.record({
      alternate: fc.boolean(),
      transposed: fc.boolean(),
      shards: fc.constantFrom(1, 2, 3),
    });
    const job = fc.record({
      count: fc.constantFrom(2, 3),
      rows: fc.integer({ min: 1, max: 15 }).map((n) => 6 * n),
      cols: fc.oneof(fc.constant(1), fc.integer({ min: 2, max: 70 })),
      type: fc.constantFrom<Type>("fp32", "bf16"),
      threads: fc.integer({ min: 1, max: 5 }),
      sides: fc.tuple(side, side).filter((sides) => sides.some(({ alternate }) => alternate)),
    });
    const property = fc.asyncProperty(job, async ({ count, rows, cols, type, threads, sides }) => {
      const [from, to] = sides.map((weaving) => strandsIn(count, rows, cols, type, weaving));
      const [input, expected, memory] = [noise(from.size), Buffer.alloc(to.size), Buffer.alloc(to.size)];
      for (let i = 0; i < count * rows * cols; i++) {
        const place = [i % count, Math.floor(i / count / cols), Math.floor(i / count) % cols] as const;
        input.copy(expected, to.at(...place), from.at(...place), from.at(...place) + SIZES[type]);
      }
      const [file, target, checksum] = [
        fileOf(input),
        { name: "target", size: to.size },
        { offset: 0, size: to.size },
      ];
      const tasks = range(count).map((strand) => ({
        box: { row: 0, col: 0, rows, cols },
        from: type,
        to: type,
        sources: from.extents(strand, { file }),
        replicas: [],
        targets: to.extents(strand, { file: target, checksum }),
      }));
      expect(weave(tasks).map(({ origins }) => origins)).toEqual([range(count)]);
      const { rawCrcs } = await transfer(tasks, { ...OPTIONS, threads, locate: () => memory });
      expect(memory.equals(expected)).toBe(true);
      expect(finishCrc(rawCrcs.get(checksum), checksum.size)).toBe(crc32(expected));
    });
    await fc.assert(property, { seed: 5, numRuns: 60 });
  });

  test.each([
    ["rows", 2],
    ["rows", 3],
    ["columns", 2],
    ["turned rows", 2],
    ["turned columns", 3],
  ])("reads and multiplies alternating %s of a quantized matrix, one in %i", async (axis, count) => {
    const [height, width, half] = [12, 96, 127 - 1];
    const codes = noise(height * width);
    const stored = fileOf(Buffer.concat([codes, Buffer.alloc((height * width) / 32, half)]));
    const file = derivedFile("halves", "halves", {
      kind: "packed",
      gives: "values",
      rows: height,
      cols: width,
      code: "int8",
      packing: "rows",
      codes: { file: stored, offset: 0, pitch: width },
      blockRows: 1,
      blockCols: 32,
      scales: { file: stored, offset: codes.length, dtype: "fp8_e8m0", transposed: false },
      zero: 0,
    });
    const [down, across] = axis.endsWith("rows") ? [count, 1] : [1, count];
    const axes = [
      [height / down, down * width],
      [width / across, across],
    ];
    const [[rows, rowStride], [cols, colStride]] = axis.startsWith("turned") ? axes.reverse() : axes;
    const box = { row: 0, col: 0, rows, cols };
    const first = (count - 1) * (axis.endsWith("rows") ? width : 1);
    const extents = [{ ...box, file, offset: 4 * first, rowStride, colStride }];
    const value = (r: number, c: number) => codes[first + r * rowStride + c * colStride] / 2;

    const targets = [
      { ...box, file: { name: "target", size: 4 * rows * cols }, offset: 0, rowStride: cols, colStride: 1 },
    ];
    const { memory } = await runInMemory({
      box,
      from: "fp32",
      to: "fp32",
      sources: extents,
      replicas: [],
      targets,
    });
    expect(range(rows * cols).map((i) => memory.readFloatLE(4 * i))).toEqual(
      range(rows).flatMap((r) => range(cols).map((c) => value(r, c))),
    );

    const session = new Session({ cuda: false, threads: 2 });
    const x = session.steps.constant(Float32Array.from(range(cols)));
    const y = session.readBuffer(
      session.steps.linear(x, session.matrix({ rows, cols, dtype: "fp32", extents }), undefined),
    );
    await session.run({});
    expect([...y()]).toEqual(
      range(rows).map((r) => range(cols).reduce((total, c) => total + c * value(r, c), 0)),
    );
    session.close();
  });
});

test("a fault or a drift in one of two alternating matrices is laid to that one", async () => {
  const [input, options] = [Buffer.alloc(96), { ...OPTIONS, locate: () => Buffer.alloc(96) }];
  input.writeFloatLE(70000, 4 * (1 * 8 + 2 * 2 + 1));
  const place = { task: 1, row: 2, col: 1 };
  const faultOf = (tasks: Task[]) => transfer(tasks, options).catch((error) => JSON.parse(error.message));
  expect(await faultOf(gateAndUp(input, "fp16"))).toMatchObject({ kind: "overflow", ...place });

  const zeros = gateAndUp(Buffer.alloc(96), "fp32");
  const copied = gateAndUp(input, "fp32").map((task, i) => ({ ...task, replicas: zeros[i].sources }));
  expect(await faultOf(copied)).toMatchObject({ kind: "replica", ...place });
  expect([...(await transfer(copied, { ...options, tolerateDrift: true })).drift]).toEqual([0, 70000]);
});

test("a long vector is picked out of alternating elements", async () => {
  const [rows, input] = [20_000, noise(120_000)];
  const task = vectorTask(input.subarray(0, 2 * rows), "bf16", "bf16");
  const sources = [{ ...task.sources[0], file: fileOf(input), offset: 4, rowStride: 3 }];
  const memory = Buffer.alloc(2 * rows);
  await transfer([{ ...task, sources }], { ...OPTIONS, bufferBytes: 1 << 22, locate: () => memory });
  expect(memory.equals(input.filter((_, i) => i % 6 >= 4))).toBe(true);
});

test("a cast that overflows names the tensor and the value, and a NaN is kept bit for bit", async () => {
  const source = variantOf("llama", {}, (tensors) => {
    tensors["model.layers.2.mlp.up_proj.weight"].data.writeFloatLE(70144, 4 * 33);
    tensors["model.norm.weight"].data.writeUInt32LE(0xffa12345);
  });
  const { path } = await converted(source, { to: "megatron", tp: 2 });
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(source));
  const halved = await converted(source, { to: "hf", dtype: "bf16" });
  const message = await refused("cast-overflow", halved.path, { to: "megatron", dtype: "fp16" });
  expect(message).toMatch(/model\.layers\.2\.mlp\.up_proj\.weight.* 70144 .*\[1, 1\].*--dtype bf16/);
});

test("tensors keep their own types, unless the target joins them", async () => {
  const halve = (name: string) =>
    variantOf("llama", {}, (tensors) => {
      tensors[name] = {
        ...tensors[name],
        dtype: "BF16",
        data: tensors[name].data.subarray(0, tensors[name].data.length / 2),
      };
    });
  const mixed = halve("model.norm.weight");
  const { path } = await converted(mixed, { to: "megatron" });
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(mixed));
  expect(
    await refused("unsupported", halve("model.layers.0.self_attn.k_proj.weight"), { to: "megatron" }),
  ).toContain("--dtype");
});

test("the addon refuses a job that leaves its files or does not cover its box", async () => {
  const task = vectorTask(repeated(1), "fp32", "fp32");
  const [[source], [target]] = [task.sources, task.targets];
  const wrong = [
    { sources: [{ ...source, offset: 1 }] },
    { sources: [{ ...source, rows: 39 }] },
    { targets: [{ ...target, rowStride: 2 ** 52 }] },
    { targets: [{ ...target, offset: -4 }] },
    { targets: [{ ...target, checksum: { offset: 0, size: 8 } }] },
  ];
  for (const change of wrong)
    await expect(runInMemory({ ...task, ...change })).rejects.toThrow("invalid job");
});

test("a source that shrinks after planning is an error, not zeros", async () => {
  const task = vectorTask(repeated(1), "fp32", "fp32");
  truncateSync(task.sources[0].file.path, 100);
  await expect(runInMemory(task)).rejects.toMatchObject({ code: "damaged-file" });
});

test("more target files than descriptors are kept open", async () => {
  const folder = scratch();
  const task = vectorTask(repeated(7), "fp32", "fp32");
  const targets = Array.from({ length: 1100 }, (_, i) => ({
    ...task.targets[0],
    file: { name: String(i), size: 160 },
  }));
  for (const { file } of targets) writeFileSync(join(folder, file.name), "");
  await transfer([{ ...task, targets }], { ...OPTIONS, locate: ({ name }) => join(folder, name) });
  expect(targets.every(({ file }) => readFileSync(join(folder, file.name)).equals(repeated(7)))).toBe(true);
});

test("a zip member past 4 GiB is written and found again, in a sparse file", async () => {
  const zip = layOutZip(
    [
      { name: "a/huge", content: 2 ** 32 + 10 },
      { name: "a/small", content: 160 },
    ],
    0,
  );
  const [path, checksum] = [join(scratch(), "big.zip"), zip.ranges[1]];
  writeFileSync(path, "");
  const task = vectorTask(repeated(7), "fp32", "fp32");
  const targets = [
    { ...task.targets[0], file: { name: "big.zip", size: zip.size }, offset: checksum.offset, checksum },
  ];
  const { rawCrcs } = await transfer([{ ...task, targets }], { ...OPTIONS, locate: () => path });
  const descriptor = openSync(path, "r+");
  for (const { offset, bytes } of zip.framing((range) => finishCrc(rawCrcs.get(range) ?? 0, range.size)))
    writeSync(descriptor, bytes, 0, bytes.length, offset);
  closeSync(descriptor);

  await withBytes(await localFile(path, "big.zip"), async (source) => {
    const members = await readZipDirectory(source);
    expect(members.map(({ size }) => size)).toEqual([2 ** 32 + 10, 160]);
    expect((await (await openMember(source, members[1])).read(0, 160)).equals(repeated(7))).toBe(true);
  });
});
