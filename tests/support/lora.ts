// Makes adapters, and works out in plain arithmetic what merging them must give.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { expect } from "vitest";
import { layOutDcp } from "../../src/containers/dcp/write.js";
import { scratch } from "./files.js";
import { floatsOf, type Raw, rawOf, type Tensors, weightsOf, writeSafetensorsFile } from "./hf.js";

export type Rows = number[][];

/** Multiples of 1/64, whose products and their sums are exact. */
export const factor = (rows: number, cols: number, seed: number): Rows =>
  Array.from({ length: rows }, (_, r) =>
    Array.from(
      { length: cols },
      (_, c) => Math.round(16 * Math.sin(seed * 7.7 + r * r * 1.3 + c * (r + 2.1))) / 64,
    ),
  );

export const rawFrom = (rows: Rows) => rawOf([rows.length, rows[0].length], rows.flat());

export function plusUpdate(weight: Raw, b: Rows, a: Rows, scale: number) {
  const cols = weight.shape[1];
  const update = (i: number) => b[Math.floor(i / cols)].reduce((sum, x, k) => sum + x * a[k][i % cols], 0);
  return rawOf(
    weight.shape,
    floatsOf(weight.data).map((value, i) => value + scale * update(i)),
  );
}

export function expectWeights(folder: string, expected: Tensors) {
  const found = weightsOf(folder);
  expect(Object.keys(found).sort()).toEqual(Object.keys(expected).sort());
  expect(Object.keys(found).filter((name) => !found[name].data.equals(expected[name].data))).toEqual([]);
}

/** An adapter of rank `r` and scale 2 on the targets, and the weights with it merged. */
export function peftAdapter(
  base: string,
  targets: string[],
  config: object = {},
  edit?: (tensors: Tensors) => void,
  r = 2,
) {
  const [path, expected, tensors] = [scratch(), weightsOf(base), {} as Tensors];
  for (const [seed, [name, weight]] of Object.entries(expected).entries()) {
    const module = name.replace(/\.weight$/, "");
    if (!targets.some((target) => module.endsWith(target))) continue;
    const [b, a] = [factor(weight.shape[0], r, seed), factor(r, weight.shape[1], -seed)];
    tensors[`base_model.model.${module}.lora_A.weight`] = rawFrom(a);
    tensors[`base_model.model.${module}.lora_B.weight`] = rawFrom(b);
    expected[name] = plusUpdate(weight, b, a, 2);
  }
  edit?.(tensors);
  writeSafetensorsFile(join(path, "adapter_model.safetensors"), tensors);
  const settings = { peft_type: "LORA", r, lora_alpha: 2 * r, target_modules: targets, ...config };
  writeFileSync(join(path, "adapter_config.json"), JSON.stringify(settings));
  return { path, expected };
}

/** One iteration's folder of Megatron-Bridge, for rank 2 and scale 2 at TP 2. */
export async function bridgeAdapter(tensors: Tensors, peft: object = {}, model: object = {}) {
  const path = join(scratch(), "iter_0000001");
  mkdirSync(path);
  const headers = Object.entries(tensors).map(([name, { shape }]) => ({
    name,
    shape,
    dtype: "fp32" as const,
    stackRank: 0,
  }));
  const laid = layOutDcp("", { tensors: headers, emptyObjects: [] }, 1e9);
  for (const file of laid.files) {
    const bytes = Buffer.alloc(file.size);
    for (const { name, chunks } of laid.tensors)
      if (chunks[0].file === file) bytes.set(tensors[name].data, chunks[0].offset);
    for (const patch of await file.framing(({ offset, size }) =>
      crc32(bytes.subarray(offset, offset + size)),
    ))
      bytes.set(patch.bytes, patch.offset);
    writeFileSync(join(path, file.name), bytes);
  }
  writeFileSync(join(path, "metadata.json"), '{"sharded_backend": "torch_dist"}');
  const config = {
    model: { tensor_model_parallel_size: 2, ...model },
    peft: { _target_: "megatron.bridge.peft.lora.LoRA", dim: 2, alpha: 4, ...peft },
  };
  writeFileSync(join(path, "run_config.yaml"), JSON.stringify(config));
  return path;
}
