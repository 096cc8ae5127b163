// A checkpoint with an adapter merged into it. Nothing is computed until a weight is read.
import { derivedFile } from "../addon/files.js";
import { merged, type Update } from "../addon/merged.js";
import { present } from "../base/errors.js";
import { formatJson } from "../base/json.js";
import { plural } from "../base/text.js";
import type { Box } from "../layout/box.js";
import { band, crop, type Matrix } from "../layout/matrix.js";
import type { TensorExtent } from "../layout/storage.js";
import { keysOf } from "../mapping/config.js";
import { textConfig } from "../mapping/family.js";
import { LogicalModel, type LogicalTensor } from "../model/roles.js";
import { packedFilesOf } from "../quant/module.js";
import { logicalAdapter } from "../runtime/adapter.js";
import { type Assets, assetJson, CONFIG_FILE } from "./assets.js";
import { type Checkpoint, matrixOf, type Weight } from "./format.js";
import type { Lora } from "./lora.js";

const [EMBEDDING, HEAD] = ["embedding.weight", "head.weight"];

export async function mergeLora(base: Checkpoint, lora: Lora, notices: string[]): Promise<Checkpoint> {
  const { folder, overwritten, copied, updates } = lora;
  const { spec } = base.model;
  const unties = spec.tied && [EMBEDDING, HEAD].some((name) => updates.has(name) || copied.has(name));
  const model = unties ? new LogicalModel({ ...spec, tied: false }) : base.model;
  const originals = new Map([...base.weights].map(([{ name }, weight]) => [name, weight]));

  const weightOf = (tensor: LogicalTensor): Weight => {
    const parameter = spec.tied && tensor.name === HEAD ? EMBEDDING : tensor.name;
    const original = present(originals.get(parameter));
    // Codes have no float type to go back to, and the embedding shows the model's.
    const isCoded = packedFilesOf({ extents: original.sources }).length > 0;
    const typical = isCoded ? present(originals.get(EMBEDDING)) : original;
    const widenedFrom = original.widenedFrom ?? typical.widenedFrom ?? typical.dtype;
    const saved = copied.get(tensor.name) ?? overwritten.get(parameter);
    const start = saved ? { ...saved, widenedFrom } : original;
    const update = updates.get(tensor.name);
    return update ? { ...withUpdate(tensor, start, update), widenedFrom } : start;
  };
  const weights = new Map(model.tensors().map((tensor) => [tensor, weightOf(tensor)]));

  const savedCount = new Set([...overwritten.keys(), ...copied.keys()]).size;
  notices.push(
    `The adapter ${folder.label} is merged into ${plural(updates.size, "tensor")}` +
      `${savedCount > 0 ? `, and replaces ${plural(savedCount, "tensor")}` : ""}.`,
  );
  if (unties) {
    notices.push("The adapter treats the embedding and the head apart, so they are no longer tied.");
  }
  return {
    ...base,
    model,
    weights,
    assets: unties ? await untiedAssets(base) : base.assets,
    parts: [...base.parts, lora.part],
    leftOut: [...base.leftOut, ...lora.leftOut],
    otherInputs: [folder.path, ...folder.pathsUsed()],
    // The base's framework, its calibration and its own graph know nothing of the adapter.
    deviations: [],
    ranges: undefined,
    openGraph: undefined,
    adapter: () => logicalAdapter(model, (tensor) => matrixOf(weights, tensor)),
  };
}

/** The config travels with formats that have one of their own, and must not contradict it. */
async function untiedAssets({ assets, family }: Checkpoint): Promise<Assets> {
  const config = await assetJson(assets, CONFIG_FILE);
  const [key] = family ? keysOf(family.config, "tied") : [];
  if (!config || key === undefined) return assets;
  return new Map([...assets, [CONFIG_FILE, formatJson({ ...textConfig(config), [key]: false })]]);
}

/** Each replica is merged too, so that it is still compared: equal values give equal bits. */
function withUpdate(tensor: LogicalTensor, { dtype, sources, replicas }: Weight, update: Update): Weight {
  const { rows, cols } = tensor;
  const extentOf = (box: Box, extents: readonly TensorExtent[]): TensorExtent => {
    const base: Matrix = crop({ rows, cols, dtype, extents }, box);
    const b = band(update.b, box.row, box.rows);
    const a = crop(update.a, { row: 0, col: box.col, rows: update.a.rows, cols: box.cols });
    const { stored, file } = present(extents[0]);
    const derived = derivedFile(
      `${file.name} (with the adapter)`,
      `${tensor.name} with the adapter`,
      merged(base, { ...update, b, a }),
    );
    const place = { row: box.row, col: box.col, rows: box.rows, cols: box.cols };
    return { ...place, file: derived, offset: 0, rowStride: box.cols, colStride: 1, tensor, stored };
  };
  return {
    dtype: "fp32",
    sources: [extentOf({ row: 0, col: 0, rows, cols }, sources)],
    replicas: replicas.map((replica) => extentOf(replica, [replica])),
  };
}
