// Models wide enough for every scheme, and edits to their quantized forms.
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { editJson, fixture, readJson, scratch } from "./files.js";
import { countingModel, rawOf, type Sizes, type Tensors, weightsOf, writeSafetensorsFile } from "./hf.js";
import { converted } from "./run.js";

export const SCHEMES = ["fp8", "fp8-block", "fp8-channel", "int8", "int4", "nvfp4"];

/** A Llama, or a Mixtral if it has experts, with seeded weights and a tokenizer. No two tensors have one size of values. */
export function noisyModel(changes: Partial<Sizes> = {}, edit = (_: Tensors) => {}) {
  const { folder, tensors } = countingModel({ hidden: 64, heads: 4, headDim: 16, width: 160, ...changes });
  let state = 1;
  const noise = () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    return state / 2 ** 31;
  };
  for (const [name, { shape, data }] of Object.entries(tensors)) {
    const [centre, spread] = name.includes("norm") ? [1, 0.2] : [0, 0.1 * 1.5 ** noise()];
    tensors[name] = rawOf(
      shape,
      Array.from({ length: data.length / 4 }, () => centre + spread * (noise() + noise())),
    );
  }
  edit(tensors);
  writeSafetensorsFile(join(folder, "model.safetensors"), tensors);
  cpSync(fixture("hf/llama/tokenizer.json"), join(folder, "tokenizer.json"));
  return folder;
}

export function textFile(
  content = "the shards of a model are merged and split again ".repeat(4),
  name = "text.txt",
) {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  return path;
}

/** The options that a scheme needs for `noisyModel`. */
export const optionsFor = (quantize: string) => ({
  quantize,
  ...(quantize === "int4" && { groupSize: 16 }),
  ...(/^(nv)?fp\d$/.test(quantize) && { calibrate: textFile() }),
});

export const quantized = async (source: string, scheme: string, options = {}) =>
  (await converted(source, { to: "hf", ...optionsFor(scheme), ...options })).path;

export function editWeights(folder: string, edit: (tensors: Tensors) => void) {
  const tensors = weightsOf(folder);
  edit(tensors);
  writeSafetensorsFile(join(folder, "model.safetensors"), tensors);
  return folder;
}

export const UP = "model.layers.1.mlp.up_proj";
export const expert = (e: number) => `model.layers.1.block_sparse_moe.experts.${e}.w2`;

export const configure = (folder: string, changes: object) =>
  editJson(join(folder, "config.json"), {
    quantization_config: { ...readJson(folder, "config.json").quantization_config, ...changes },
  });
