// Decodes a quantized module of a rank file as TensorRT-LLM's layers declare it, without the product's code.
import { expect } from "vitest";
import { floatsOf, type Tensors } from "./hf.js";
import { E2M1, e4m3 } from "./packer.js";

const fp8 = (byte: number) => (byte & 128 ? -1 : 1) * e4m3(byte & 127);
const nibble = (byte: number, index: number) => (index % 2 ? byte >> 4 : byte & 15);

/** `shape` is that of the float weight. Checks the module's names, types and shapes, and gives its values in order. */
export function decode(scheme: string, tensors: Tensors, module: string, shape: number[]) {
  const [stack, [n, k]] = [shape.slice(0, -2), shape.slice(-2)];
  const seen: string[] = [];
  const part = (suffix: string, dtype: string, expected: number[]) => {
    const { data, ...header } = tensors[`${module}.${suffix}`];
    expect(header, `${module}.${suffix}`).toEqual({ dtype, shape: expected });
    seen.push(`${module}.${suffix}`);
    return data;
  };
  const floats = (suffix: string, expected: number[]) => floatsOf(part(suffix, "F32", expected));
  // Rows count through all experts.
  const readers: Record<string, () => (row: number, col: number) => number> = {
    fp8() {
      const [codes, scales] = [
        part("weight", "F8_E4M3", shape),
        floats("weights_scaling_factor", [...stack, 1]),
      ];
      expect(floats("activation_scaling_factor", [1])[0]).toBeGreaterThan(0);
      return (row, col) => fp8(codes[row * k + col]) * scales[Math.floor(row / n)];
    },
    "fp8-channel"() {
      const [codes, scales] = [part("weight", "F8_E4M3", shape), floats("per_channel_scale", [n])];
      return (row, col) => fp8(codes[row * k + col]) * scales[row];
    },
    int4() {
      const codes = part("weight", "I8", [...stack, n / 2, k]);
      const scales = floats("weights_scaling_factor", [...stack, n, k / 64]);
      return (row, col) =>
        ((nibble(codes[(row >> 1) * k + col], row) ^ 8) - 8) * scales[(row * k + col) >> 6];
    },
    nvfp4() {
      const [codes, scales] = [
        part("weight", "U8", [n, k / 2]),
        part("weights_scaling_factor", "F8_E4M3", [n, k / 16]),
      ];
      const [global] = floats("weights_scaling_factor_2", [1]);
      expect(floats("activation_scaling_factor", [1])[0]).toBeGreaterThan(0);
      return (row, col) => {
        const code = nibble(codes[(row * k + col) >> 1], col);
        return (code & 8 ? -1 : 1) * E2M1[code & 7] * Math.fround(fp8(scales[(row * k + col) >> 4]) * global);
      };
    },
  };
  const read = readers[scheme]();
  expect(
    Object.keys(tensors)
      .filter((name) => name.startsWith(`${module}.`))
      .sort(),
  ).toEqual(seen.sort());
  return new Float32Array((stack[0] ?? 1) * n * k).map((_, i) => read(Math.floor(i / k), i % k));
}
