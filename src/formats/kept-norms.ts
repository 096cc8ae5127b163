// Adding 1 to a zero-centred weight loses digits, so the weights as they were can travel beside the Hugging Face config.
import { isFloatType } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { OutputFile } from "../containers/output.js";
import { layOutSafetensors, readSafetensors } from "../containers/safetensors.js";
import { type FileRef, withBytes } from "../io/files.js";
import type { Folder } from "../io/folder.js";
import type { StoredTensor, TensorExtent } from "../layout/storage.js";
import { isNormWeight, type LogicalModel, type LogicalTensor } from "../model/roles.js";
import { ASSET_FOLDER } from "./assets.js";
import type { Checkpoint, Weight } from "./format.js";

/** Its tensors have their logical names. */
export const KEPT_NORMS_FILE = `${ASSET_FOLDER}/zero_centred_norms.safetensors`;

function wholeVector<F extends FileRef>(tensor: LogicalTensor, stored: StoredTensor<F>): TensorExtent<F> {
  const { file, offset } = present(stored.chunks[0]);
  return {
    row: 0,
    col: 0,
    rows: tensor.rows,
    cols: 1,
    file,
    offset,
    rowStride: 1,
    colStride: 1,
    tensor,
    stored,
  };
}

export function layOutKeptNorms({ keptNorms }: Checkpoint): {
  files: OutputFile[];
  extents: TensorExtent<OutputFile>[];
} {
  if (!keptNorms?.size) return { files: [], extents: [] };
  const byName = new Map([...keptNorms.keys()].map((tensor) => [tensor.name, tensor]));
  const { file, tensors } = layOutSafetensors(
    KEPT_NORMS_FILE,
    [...keptNorms].map(([{ name, rows }, { dtype }]) => ({ name, shape: [rows], dtype })),
  );
  return {
    files: [file],
    extents: tensors.map((stored) => wholeVector(present(byName.get(stored.name)), stored)),
  };
}

/** What does not fit the model is passed over, since the model is whole without it. */
export async function readKeptNorms(folder: Folder, model: LogicalModel): Promise<Checkpoint["keptNorms"]> {
  if (!(await folder.has(KEPT_NORMS_FILE))) return undefined;
  const found = await withBytes(await folder.file(KEPT_NORMS_FILE), readSafetensors);
  const byName = new Map(found.map((stored) => [stored.name, stored]));
  const entries = model
    .tensors()
    .filter(isNormWeight)
    .flatMap((tensor): [LogicalTensor, Weight][] => {
      const stored = byName.get(tensor.name);
      if (!stored || !isFloatType(stored.dtype) || stored.shape.join() !== String(tensor.rows)) return [];
      return [[tensor, { dtype: stored.dtype, sources: [wholeVector(tensor, stored)], replicas: [] }]];
    });
  return new Map(entries);
}
