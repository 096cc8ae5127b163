// From whatever the user named (the root, an iteration, a rank's folder or file) to one iteration's folder.
import { lstat, realpath } from "node:fs/promises";
import { basename, dirname, join, posix } from "node:path";
import { mapConcurrently } from "../../base/collections.js";
import { ShardsmithError } from "../../base/errors.js";
import { abridge, zeroPad } from "../../base/text.js";
import { isCount } from "../../base/values.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { readText, withBytes } from "../../io/files.js";
import { DiskFolder, type Folder, orAbsent } from "../../io/folder.js";
import type { Location } from "../../io/locate.js";
import { holdsTransformersModel, isStray } from "../assets.js";

export const TRACKER_FILE = "latest_checkpointed_iteration.txt";
const BRIDGE_TRACKER_FILE = "latest_train_state.pt";
export const RANK_FILE = "model_optim_rng.pt";
const NEMO_RANK_FILE = "model_weights.ckpt";
/** Until May 2023, a run with the distributed optimizer wrote model_rng.pt. */
const RANK_FILES = [RANK_FILE, "model_rng.pt", NEMO_RANK_FILE];
const RANK_FOLDER = /^(mp_rank_\d+(_\d+){0,2}|tp_rank_\d+_pp_rank_\d+)$/;
export const NEMO_1_CONFIG = "model_config.yaml";
export const NEMO_2_CONFIG = "context/model.yaml";
/** Where NeMo 2 and NeMo 1 keep torch_dist weights, within a model's folder. */
const NEMO_WEIGHT_FOLDERS = ["weights", "model_weights"];
const DCP_INDEX = ".metadata";
const ITERATION_FOLDER = /^(?:iter_(\d+)|release)$/;

export type Iteration = number | "release";

export interface IterationFolder {
  /** The root, where there is one. It holds `hf/`. */
  readonly folder: Folder;
  /** Within `folder`. */
  readonly directory: string;
  readonly iteration: Iteration | undefined;
}

/** Without strays, and without what only has the name of one of Megatron's folders or files. */
async function baseNames(folder: Folder, directory = ""): Promise<string[]> {
  return (await folder.list(directory)).flatMap(({ name, isFolder }) => {
    const base = posix.basename(name);
    if (base === DCP_INDEX) return isFolder ? [] : base;
    const mustBeFolder = RANK_FOLDER.test(base) || ITERATION_FOLDER.test(base);
    return isStray(base) || (mustBeFolder && !isFolder) ? [] : base;
  });
}

const isChunk = (name: string): boolean => name === DCP_INDEX || name.endsWith(".distcp");

const holdsWeights = (names: readonly string[]): boolean =>
  names.some((name) => isChunk(name) || RANK_FOLDER.test(name));

const hasTracker = (names: readonly string[]): boolean =>
  names.includes(TRACKER_FILE) || names.includes(BRIDGE_TRACKER_FILE);

const isRoot = (names: readonly string[]): boolean =>
  hasTracker(names) && names.some((name) => ITERATION_FOLDER.test(name));

function iterationOf(name: string): Iteration | undefined {
  const match = ITERATION_FOLDER.exec(name);
  return match ? (match[1] ? Number(match[1]) : "release") : undefined;
}

/** The directory of the weights, where NeMo's is not one that Megatron would use. On one rank, NeMo 1 has a single file. */
async function nemoDirectory(folder: Folder): Promise<string | undefined> {
  const names = await baseNames(folder);
  if (holdsWeights(names) || names.includes(TRACKER_FILE)) return undefined;
  if (names.includes(NEMO_1_CONFIG) && names.includes(NEMO_RANK_FILE)) return "";
  for (const directory of NEMO_WEIGHT_FOLDERS.filter((name) => names.includes(name))) {
    const inside = await baseNames(folder, directory);
    if (holdsWeights(inside) || inside.includes("metadata.json")) return directory;
  }
  return undefined;
}

export const isNemoArchive = (file: string | undefined): boolean => file?.endsWith(".nemo") ?? false;

export async function isMegatron({ folder, file }: Location): Promise<boolean> {
  if (file !== undefined) {
    const known = [TRACKER_FILE, ...RANK_FILES, NEMO_1_CONFIG, DCP_INDEX, "metadata.json", "common.pt"];
    return known.includes(file) || isNemoArchive(file);
  }
  const names = await baseNames(folder);
  if (holdsWeights(names) || isRoot(names)) return true;
  if (hasTracker(names) || RANK_FILES.some((name) => names.includes(name)))
    return !(await holdsTransformersModel(folder));
  // Some repositories offer NeMo's weights beside their Hugging Face ones.
  if (!names.includes("config.json") && (await nemoDirectory(folder)) !== undefined) return true;
  const iterations = await Promise.all(
    names.filter((name) => ITERATION_FOLDER.test(name)).map((name) => baseNames(folder, name)),
  );
  return iterations.some(holdsWeights);
}

const parentOf = (folder: Folder): Folder => new DiskFolder(join(folder.label, ".."), dirname(folder.path));

/** A link such as `latest` stands for the folder that it leads to, unless it has its own place in a checkpoint. */
async function throughLink(folder: Folder): Promise<Folder> {
  if (!(await orAbsent(lstat(folder.path)))?.isSymbolicLink()) return folder;
  const name = basename(folder.path);
  const isInPlace =
    RANK_FOLDER.test(name) ||
    NEMO_WEIGHT_FOLDERS.includes(name) ||
    (ITERATION_FOLDER.test(name) && isRoot(await baseNames(parentOf(folder))));
  return isInPlace ? folder : new DiskFolder(folder.label, await realpath(folder.path));
}

export async function findIteration(
  named: Folder,
  wanted: Iteration | undefined,
  notices: string[],
): Promise<IterationFolder> {
  const names = await baseNames(named);
  if (isRoot(names)) return chooseIteration(named, wanted, notices);
  const isRank =
    RANK_FILES.some((name) => names.includes(name)) && !names.includes(NEMO_1_CONFIG) && !holdsWeights(names);
  const folder = await throughLink(isRank ? parentOf(await throughLink(named)) : named);
  const nemo = await nemoDirectory(folder);
  if (nemo === undefined && !holdsWeights(await baseNames(folder)))
    return chooseIteration(folder, wanted, notices);

  const directory = basename(folder.path);
  const iteration = iterationOf(directory);
  if (wanted !== undefined && wanted !== iteration) {
    throw new ShardsmithError(
      "bad-option",
      `${folder.label} is one iteration's folder. Name the root to use --iteration.`,
    );
  }
  if (nemo !== undefined) return { folder, directory: nemo, iteration };
  const parent = parentOf(folder);
  const isNemoWeights =
    NEMO_WEIGHT_FOLDERS.includes(directory) &&
    ((await parent.has(NEMO_2_CONFIG)) || (await parent.has(NEMO_1_CONFIG)));
  return iteration !== undefined || isNemoWeights
    ? { folder: parent, directory, iteration }
    : { folder, directory: "", iteration };
}

export interface RankFiles {
  /** The ranks that have a file, each by the name that Megatron-LM gives its folder. */
  readonly found: readonly string[];
  /** Where such a rank's file is, or should be. */
  fileOf(rank: string): string;
}

export async function findRankFiles({ folder, directory }: IterationFolder): Promise<RankFiles> {
  const folders = (await baseNames(folder, directory)).filter((name) => RANK_FOLDER.test(name));
  const contents = await mapConcurrently(folders, (name) => baseNames(folder, posix.join(directory, name)));
  if (folders.length === 0 && (await folder.has(NEMO_RANK_FILE)))
    return { found: ["mp_rank_00"], fileOf: () => NEMO_RANK_FILE };
  const file = RANK_FILES.find((name) => contents.some((names) => names.includes(name))) ?? RANK_FILE;
  const ranks = folders.filter((_, i) => contents[i]?.includes(file));
  const isNemoPipeline = ranks.some((name) => name.startsWith("tp_rank_"));
  return {
    found: ranks.map((name) => name.replace(/^tp_rank_(\d+)_pp_rank_/, "mp_rank_$1_")),
    fileOf: (rank) =>
      posix.join(
        directory,
        isNemoPipeline ? rank.replace(/^mp_rank_(\d+)_/, "tp_rank_$1_pp_rank_") : rank,
        file,
      ),
  };
}

/** Whether it is `torch_dist` or its like. Beside rank files, only their index makes it so. */
export async function isChunked(place: IterationFolder): Promise<boolean> {
  const names = await baseNames(place.folder, place.directory);
  if (names.includes(DCP_INDEX)) return true;
  const hasSigns = names.includes("metadata.json") || names.some(isChunk);
  return hasSigns && (await findRankFiles(place)).found.length === 0;
}

/** Those with weights in them. A save that was cut short leaves an empty one. */
async function savedIterations(folder: Folder): Promise<string[]> {
  const names = (await baseNames(folder)).filter((name) => ITERATION_FOLDER.test(name));
  const contents = await mapConcurrently(names, (name) => baseNames(folder, name));
  return names.filter((_, i) =>
    contents[i]?.some((name) => name === "metadata.json" || holdsWeights([name])),
  );
}

async function chooseIteration(
  folder: Folder,
  wanted: Iteration | undefined,
  notices: string[],
): Promise<IterationFolder> {
  const tracked = wanted ?? (await readTracker(folder, notices));
  const usual = typeof tracked === "number" ? `iter_${zeroPad(tracked, 7)}` : tracked;
  if (usual !== undefined && (await folder.has(usual)))
    return { folder, directory: usual, iteration: tracked };

  const saved = await savedIterations(folder);
  const [directory, ...rivals] = saved.filter(
    (name) => tracked === undefined || iterationOf(name) === tracked,
  );
  if (directory !== undefined && rivals.length === 0)
    return { folder, directory, iteration: iterationOf(directory) };

  const available = saved.flatMap((name) => iterationOf(name) ?? []);
  const choices =
    available.length > 0 ? `--iteration can choose ${abridge(available.toReversed(), 10)}.` : "It has none.";
  const lack =
    usual === undefined
      ? `${TRACKER_FILE} to say which iteration is complete`
      : `${usual}${wanted === undefined ? ", which its tracker file names" : ""}`;
  throw new ShardsmithError("not-found", `${folder.label} has no ${lack}. ${choices}`);
}

async function readTracker(folder: Folder, notices: string[]): Promise<Iteration | undefined> {
  const step = await readBridgeStep(folder);
  if (!(await folder.has(TRACKER_FILE))) return step;
  const text = (await readText(await folder.file(TRACKER_FILE))).trim();
  if (!/^(\d+|release)$/.test(text)) {
    throw new ShardsmithError(
      "damaged-file",
      `${TRACKER_FILE} holds neither a number nor "release". Pass --iteration.`,
    );
  }
  const tracked = text === "release" ? text : Number(text);
  if (step !== undefined && step !== tracked) {
    notices.push(
      `${BRIDGE_TRACKER_FILE} says ${step} and ${TRACKER_FILE} says ${tracked}. The first is used, as in Megatron-Bridge.`,
    );
  }
  return step ?? tracked;
}

/** Megatron-Bridge keeps the iteration in a tensor of one int64. */
async function readBridgeStep(folder: Folder): Promise<number | undefined> {
  if (!(await folder.has(BRIDGE_TRACKER_FILE))) return undefined;
  return withBytes(await folder.file(BRIDGE_TRACKER_FILE), async (source) => {
    const archive = await readTorchArchive(source);
    const value = fieldsOf(archive.root).get("step");
    const step = archive.tensor("step", value);
    const chunk = step?.dtype === "int64" ? step.chunks[0] : undefined;
    return chunk
      ? Number((await source.read(chunk.offset, 8)).readBigInt64LE())
      : isCount(value)
        ? value
        : undefined;
  });
}
