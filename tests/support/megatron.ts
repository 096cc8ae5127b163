// Looks into torch.save files, and damages or edits them as a test needs.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { type Dict, fieldsOf, type Pickled } from "../../src/containers/pickle/values.js";
import { readTorchArchive } from "../../src/containers/torch/read.js";
import { layOutTorchArchive } from "../../src/containers/torch/write.js";
import { localFile, withBytes } from "../../src/io/files.js";
import { sizeOf, type TensorHeader } from "../../src/layout/storage.js";

export const rankFile = (root: string, rank: string) =>
  join(root, "release", `mp_rank_${rank}`, "model_optim_rng.pt");
export const commonFile = (root: string) => join(root, "release", "common.pt");

type Loaded = TensorHeader & { data: Buffer; shape: number[] };

export async function loadTorch(path: string) {
  const archive = await withBytes(await localFile(path, "file"), readTorchArchive);
  const bytes = readFileSync(path);
  const state = fieldsOf(archive.root);
  const tensorsOf = (key: string): Record<string, Loaded> =>
    Object.fromEntries(
      [...fieldsOf(state.get(key))].flatMap(([name, value]) => {
        const tensor = archive.tensor(String(name), value);
        const offset = tensor?.chunks[0].offset ?? 0;
        return tensor ? [[name, { ...tensor, data: bytes.subarray(offset, offset + sizeOf(tensor)) }]] : [];
      }),
    );
  return { state, args: fieldsOf(state.get("args")), tensorsOf, model: tensorsOf("model") };
}

export const argsOf = async (root: string) => Object.fromEntries((await loadTorch(commonFile(root))).args);

export function saveTorch(path: string, build: (tensor: (loaded: Loaded) => Pickled) => Pickled) {
  const saved: Loaded[] = [];
  const plan = layOutTorchArchive((tensor) =>
    build((loaded) => {
      saved.push(loaded);
      return tensor(loaded);
    }),
  );
  const bytes = Buffer.alloc(plan.size);
  for (const tensor of saved) bytes.set(tensor.data, plan.rangeOf(tensor).offset);
  for (const patch of plan.framing(({ offset, size }) => crc32(bytes.subarray(offset, offset + size)))) {
    bytes.set(patch.bytes, patch.offset);
  }
  writeFileSync(path, bytes);
}

/** Rewrites a rank file or common.pt. The `_extra_state` entries are not kept. */
export async function editTorch(
  path: string,
  edit: (file: { state: Dict; args: Dict; model: Record<string, Loaded> }) => void,
) {
  const file = await loadTorch(path);
  edit(file);
  saveTorch(path, (tensor) => {
    const model = new Map(Object.entries(file.model).map(([name, loaded]) => [name, tensor(loaded)]));
    return file.state.has("model") ? new Map([...file.state, ["model", model]]) : file.state;
  });
}

export function editArgs(root: string, changes: Record<string, Pickled>) {
  return editTorch(commonFile(root), ({ args }) => {
    for (const [key, value] of Object.entries(changes)) args.set(key, value);
  });
}
