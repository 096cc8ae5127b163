// The files of a TensorRT-LLM checkpoint: config.json, and one safetensors file for each rank.
import { mapConcurrently, range } from "../../base/collections.js";
import { refuseIfAny } from "../../base/errors.js";
import { readSafetensors } from "../../containers/safetensors.js";
import { HEADERS_AT_ONCE, withBytes } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import type { Location } from "../../io/locate.js";
import type { Layout } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import { CONFIG_FILE, holdsTransformersModel } from "../assets.js";

export const RANK_FILE = /^rank\d+\.safetensors$/;
export const rankFile = (rank: number): string => `rank${rank}.safetensors`;

async function rankFilesIn(folder: Folder): Promise<string[]> {
  return (await folder.list()).map(({ name }) => name).filter((name) => RANK_FILE.test(name));
}

/** One rank file, or the config, stands for its folder. */
export async function hasRankFiles({ folder, file }: Location): Promise<boolean> {
  if (file !== undefined && file !== CONFIG_FILE) return RANK_FILE.test(file);
  return (await rankFilesIn(folder)).length > 0 && !(await holdsTransformersModel(folder));
}

/** The tensors of each rank. */
export async function readRanks(folder: Folder, { tp, pp }: Layout): Promise<StoredTensor[][]> {
  const names = range(tp * pp).map(rankFile);
  const [expected, found] = [new Set(names), new Set(await rankFilesIn(folder))];
  refuseIfAny(
    "not-found",
    `The rank files do not match TP ${tp} and PP ${pp}, which ${CONFIG_FILE} states:`,
    [
      ...names
        .filter((name) => !found.has(name))
        .map((name) => `${name} is missing. Copy it from where it was written.`),
      ...[...found]
        .filter((name) => !expected.has(name))
        .map((name) => `${name} is not of this layout. Move it away.`),
    ],
  );
  return mapConcurrently(
    names,
    async (name) => withBytes(await folder.file(name), readSafetensors),
    HEADERS_AT_ONCE,
  );
}
