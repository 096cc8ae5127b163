// The files of a fairseq checkpoint: one `.pt`, or for a mixture of experts `X-shared.pt` and an `X-rank-R.pt` for each rank.
import { mapConcurrently, range, unique } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { fieldsOf, type Pickled } from "../../containers/pickle/values.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { HEADERS_AT_ONCE, withBytes } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import type { Location } from "../../io/locate.js";
import type { StoredTensor } from "../../layout/storage.js";
import { holdsTransformersModel, isStray } from "../assets.js";

export interface State {
  readonly file: string;
  /** The whole pickle, with the settings. */
  readonly root: Pickled;
  readonly tensors: readonly StoredTensor[];
  /** Entries of the model's state that are no tensors. */
  readonly objects: readonly string[];
}

const RANK_FILE = /^(.*)-rank-(\d+)\.pt$/;
const SHARED_FILE = /^(.*)-shared\.pt$/;
/** As releases and training runs name the one to use. */
const USUAL_NAMES = ["model.pt", "checkpoint_best.pt", "checkpoint_best-shared.pt"];

const mainFileOf = (name: string): string => name.replace(RANK_FILE, "$1-shared.pt");

async function checkpointFiles({ folder, file }: Location): Promise<string[]> {
  if (file !== undefined) return /\.(pt|pth)$/.test(file) ? [file] : [];
  const names = (await folder.list()).filter((entry) => !entry.isFolder).map(({ name }) => name);
  const isOther = names.some((name) => /\.(safetensors|onnx)$|^pytorch_model/.test(name) && !isStray(name));
  if (isOther || (await holdsTransformersModel(folder))) return [];
  return names.filter((name) => name.endsWith(".pt") && !isStray(name));
}

/** Any `.pt` may be a plain state dict, so one is looked into. */
export async function holdsCheckpoint(location: Location): Promise<boolean> {
  const names = await checkpointFiles(location);
  const name = USUAL_NAMES.find((usual) => names.includes(usual)) ?? names[0];
  if (name === undefined) return false;
  const { tensors } = await readState(location.folder, name);
  return tensors.some((tensor) => /^(en|de)coder\./.test(tensor.name));
}

export async function findMainFile(location: Location): Promise<string> {
  const names = unique((await checkpointFiles(location)).map(mainFileOf));
  const name = names.length === 1 ? names[0] : USUAL_NAMES.find((usual) => names.includes(usual));
  if (name !== undefined) return name;
  throw new ShardsmithError(
    "unknown-format",
    `${location.folder.label} holds several checkpoints. Name one of these files:`,
    names,
  );
}

export async function readState(folder: Folder, file: string): Promise<State> {
  const archive = await withBytes(await folder.file(file), readTorchArchive);
  const entries = [...fieldsOf(fieldsOf(archive.root).get("model"))].map(([key, value]) => ({
    name: String(key),
    tensor: archive.tensor(String(key), value),
  }));
  return {
    file,
    root: archive.root,
    tensors: entries.flatMap(({ tensor }) => tensor ?? []),
    objects: entries.filter(({ tensor }) => !tensor).map(({ name }) => name),
  };
}

/** Undefined unless `main` is a shared file. */
export function rankFile(main: string, rank: number): string | undefined {
  return SHARED_FILE.test(main) ? main.replace(SHARED_FILE, `$1-rank-${rank}.pt`) : undefined;
}

export async function readRanks(folder: Folder, main: string, ranks: readonly number[]): Promise<State[]> {
  const names = ranks.map((rank) => present(rankFile(main, rank)));
  refuseIfAny(
    "not-found",
    `The experts of ${main} are in rank files, and these are missing from ${folder.label}. Copy them there, or, if the model has fewer experts, pass --set moe_expert_count=N:`,
    await folder.missing(names),
  );
  return mapConcurrently(names, (name) => readState(folder, name), HEADERS_AT_ONCE);
}

const EXPERT = /(?<=\.moe_layer\.experts\.)\d+(?=\.)/;

/** Each rank numbers its experts from 0. With more ranks than experts, the later ranks repeat the first. */
export async function gatherExperts(
  folder: Folder,
  main: string,
  first: State,
  experts: number,
): Promise<State[]> {
  const each = unique(first.tensors.flatMap(({ name }) => EXPERT.exec(name)?.[0] ?? [])).length;
  const others = await readRanks(folder, main, range(Math.ceil(experts / Math.max(1, each)) - 1, 1));
  return [first, ...others].map((state, rank) => ({
    ...state,
    tensors: state.tensors.map((tensor) => ({
      ...tensor,
      name: tensor.name.replace(EXPERT, (local) => String(rank * each + Number(local))),
    })),
  }));
}
