// Packs random quantized matrices one code at a time, and says what each element must decode to.
import { writeFileSync } from "node:fs";
import type { Code, Packed, Packing, Place, ScaleType } from "../../src/addon/packed.js";

export type Random = (limit: number) => number;
type ZeroPacking = NonNullable<Packed["zeros"]>["packing"];

export function seeded(seed: number): Random {
  let state = seed;
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

export interface Form {
  code: Code;
  packing: Packing;
  rows: number;
  cols: number;
  blockRows: number;
  blockCols: number;
  scaleType: ScaleType;
  transposed?: boolean;
  zero?: number;
  zeros?: ZeroPacking;
  groups?: boolean;
  global?: "multiplies" | "divides";
  columns?: boolean;
}

const { ceil, floor, fround, abs } = Math;
const AWQ_ROWS = [0, 2, 4, 6, 1, 3, 5, 7];
export const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8]; // The last, like 480 in E4M3, is where one more code would be.
export const e4m3 = (bits: number) =>
  bits < 8 ? bits / 512 : (1 + (bits % 8) / 8) * 2 ** (floor(bits / 8) - 7);
const widthOf = (code: Code) => (["e4m3", "int8", "uint8"].includes(code) ? 8 : 4);
const listOf = <T>(length: number, make: (i: number) => T) => Array.from({ length }, (_, i) => make(i));

function meaningOf(code: Code, bits: number): { value: number; reach: number } {
  const half = 2 ** (widthOf(code) - 1);
  if (code.startsWith("uint")) return { value: bits, reach: 0.5 };
  if (code.startsWith("int")) return { value: bits < half ? bits : bits - 2 * half, reach: 0.5 };
  if (code === "e4m3" && bits % half === 127) return { value: Number.NaN, reach: Number.NaN };
  const [size, next] = [0, 1].map((up) =>
    code === "e4m3" ? e4m3((bits % half) + up) : E2M1[(bits % half) + up],
  );
  return { value: bits < half ? size : -size, reach: (next - size) / 2 };
}

/** Words are little-endian, so every packing is a place for each field in a stream of bits. */
function fieldsOf(size: number, width: number, fields: number[], placeOf: (i: number) => number) {
  const bytes = Buffer.alloc(size);
  fields.forEach((field, i) => {
    const bit = placeOf(i) * width;
    bytes[floor(bit / 8)] |= field << (bit % 8);
  });
  return bytes;
}

const awqPlace = (n: number) => n - (n % 8) + AWQ_ROWS.indexOf(n % 8);

function packCodes({ code, packing, rows, cols }: Form, codes: number[], pitch: number) {
  const width = widthOf(code);
  const per = 32 / width;
  const pack = (size: number, place: (n: number, k: number) => number) =>
    fieldsOf(size, width, codes, (i) => place(floor(i / cols), i % cols));
  if (packing === "row pairs")
    return pack(ceil(rows / 2) * cols, (n, k) => 2 * (floor(n / 2) * cols + k) + (n % 2));
  if (packing === "gptq")
    return pack(4 * ceil(cols / per) * rows, (n, k) => (floor(k / per) * rows + n) * per + (k % per));
  if (packing === "awq")
    return pack(4 * ceil(rows / 8) * cols, (n, k) => k * 8 * ceil(rows / 8) + awqPlace(n));
  return pack((rows - 1) * pitch + ceil((cols * width) / 8), (n, k) => (n * pitch * 8) / width + k);
}

function packZeros(packing: ZeroPacking, width: number, zeros: number[], across: number) {
  if (packing === "int8") return Buffer.from(zeros);
  const per = 32 / width;
  const words = ceil(zeros.length / across / per);
  return fieldsOf(4 * words * across, width, zeros, (i) => {
    const [n, g] = [floor(i / across), i % across];
    if (packing === "words") return (floor(n / per) * across + g) * per + (n % per);
    return g * words * per + (packing === "awq" ? awqPlace(n) : n);
  });
}

/** Bytes of the type, and their value. */
function randomScale(type: ScaleType, random: Random): [number[], number] {
  if (type === "fp8_e4m3" || type === "fp8_e8m0") {
    const bits = random(type === "fp8_e4m3" ? 127 : 140);
    return [[bits], type === "fp8_e4m3" ? e4m3(bits) : 2 ** (bits - 127)];
  }
  const [sign, exponent, fraction] = [random(2), 8 + random(8), random(1024)];
  const value = (1 - 2 * sign) * (1 + fraction / 1024) * 2 ** (exponent - 15);
  if (type === "fp16") return [[fraction % 256, (sign << 7) | (exponent << 2) | (fraction >> 8)], value];
  const bytes = Buffer.from(Float32Array.of(value / 3).buffer);
  if (type === "bf16") bytes.fill(0, 0, 2);
  return [[...bytes.subarray(type === "bf16" ? 2 : 0)], bytes.readFloatLE()];
}

/** Each array is the end of a file of its own, and starts at an odd offset. */
export function pack(form: Form, prefix: string, random: Random, withNan = true) {
  const { code, packing, rows, cols, blockRows, blockCols, transposed = false, zero = 0 } = form;
  const place = (name: string, bytes: Iterable<number>): Place => {
    const content = Buffer.concat([Buffer.alloc(3, 0xff), Buffer.from([...bytes])]);
    writeFileSync(prefix + name, content);
    return { file: { name, path: prefix + name, size: content.length }, offset: 3 };
  };
  const floats = (name: string, list: [number[], number][]) =>
    place(
      name,
      list.flatMap(([bytes]) => bytes),
    );

  const [down, across, width] = [ceil(rows / blockRows), ceil(cols / blockCols), widthOf(code)];
  const codes = listOf(rows * cols, () => random(2 ** width)).map((bits) =>
    withNan || bits % 128 < 127 ? bits : 0,
  );
  const scales = listOf(down * across, () => randomScale(form.scaleType, random));
  const zeros = scales.map(() =>
    form.zeros === "int8" ? random(256) - 128 : form.zeros ? random(2 ** width) : 0,
  );
  const groups = listOf(cols, (k) => (form.groups ? random(across) : floor(k / blockCols)));
  const global = randomScale("fp32", random);
  const columns = listOf(cols, () => randomScale("bf16", random));
  const pitch = ceil((cols * width) / 8) + random(3);
  const stored = transposed ? scales.map((_, i) => scales[(i % down) * across + floor(i / down)]) : scales;

  const packed: Packed = {
    ...{ kind: "packed", gives: "values", rows, cols, code, packing, blockRows, blockCols, zero },
    codes: { ...place("codes", packCodes(form, codes, pitch)), pitch },
    scales: { ...floats("scales", stored), dtype: form.scaleType, transposed },
    zeros: form.zeros && {
      ...place("zeros", packZeros(form.zeros, width, zeros, across)),
      packing: form.zeros,
    },
    groups:
      form.groups === undefined ? undefined : place("groups", Buffer.from(Int32Array.from(groups).buffer)),
    global: form.global && {
      ...floats("global", [global]),
      dtype: "fp32",
      divides: form.global === "divides",
    },
    columns: form.columns ? { ...floats("columns", columns), dtype: "bf16" } : undefined,
  };

  const factors = Float32Array.from(scales, ([, scale]) =>
    form.global === "divides" ? scale / global[1] : form.global ? scale * global[1] : scale,
  );
  const meanings = listOf(2 ** width, (bits) => meaningOf(code, bits));
  const [values, reach] = [new Float32Array(codes.length), new Float32Array(codes.length)];
  codes.forEach((bits, i) => {
    const block = floor(i / cols / blockRows) * across + groups[i % cols];
    const column = form.columns ? columns[i % cols][1] : 1;
    values[i] = fround((meanings[bits].value - zero - zeros[block]) * factors[block]) * column;
    reach[i] = abs(fround(meanings[bits].reach * factors[block]) * column);
  });
  return { packed, values, reach, scales: factors, down, across };
}
