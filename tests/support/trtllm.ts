// Writes TensorRT-LLM rank files, looks into them and edits them.
import { join } from "node:path";
import type { ConvertOptions } from "../../src/index.js";
import { bitsOf, readSafetensorsFile, type Tensors, writeSafetensorsFile } from "./hf.js";
import { converted } from "./run.js";

export type Options = Omit<ConvertOptions, "to">;

export const written = (source: string, options: Options = {}) =>
  converted(source, { to: "trtllm", ...options });
export const wayBack = async (path: string, options: Options = {}) =>
  bitsOf((await converted(path, { to: "hf", ...options })).path);

export const rankPath = (folder: string, rank: number) => join(folder, `rank${rank}.safetensors`);
export const rankOf = (folder: string, rank: number) => readSafetensorsFile(rankPath(folder, rank));

export function editRanks(folder: string, ranks: number[], edit: (tensors: Tensors, rank: number) => void) {
  for (const rank of ranks) {
    const tensors = rankOf(folder, rank);
    edit(tensors, rank);
    writeSafetensorsFile(rankPath(folder, rank), tensors);
  }
}
