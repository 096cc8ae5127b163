// From whatever the user named (the root, an iteration, a rank's folder or file) to one iteration's folder.
import { basename, dirname, join, posix } from "node:path";
import { mapConcurrently } from "../../base/collections.js";
import { ShardsmithError } from "../../base/errors.js";
import { abridge, zeroPad } from "../../base/text.js";
import { isCount } from "../../base/values.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { readText, withBytes } from "../../io/files.js";
import { DiskFolder, type Folder } from "../../io/folder.js";
import type { Location } from "../../io/locate.js";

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
const ITERATION_FOLDER = /^(?:iter_(\d+)|release)$/;

export type Iteration = number | "release";

export interface IterationFolder {
  /** The root, where there is one. It holds `hf/`. */
  readonly folder: Folder;
  /** Within `folder`. */
  readonly directory: string;
  readonly iteration: Iteration | undefined;
}

const baseNames = async (folder: Folder, directory = ""): Promise<string[]> =>
  (await folder.list(directory)).map(({ name }) => posix.basename(name));

const holdsWeights = (names: readonly string[]): boolean =>
  names.some((name) => name === ".metadata" || name.endsWith(".distcp") || RANK_FOLDER.test(name));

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
    const known = [TRACKER_FILE, ...RANK_FILES, NEMO_1_CONFIG, ".metadata", "metadata.json", "common.pt"];
    return known.includes(file) || isNemoArchive(file);
  }
  const names = await baseNames(folder);
  if (
    holdsWeights(names) ||
    [TRACKER_FILE, BRIDGE_TRACKER_FILE, ...RANK_FILES].some((name) => names.includes(name))
  )
    return true;
  // Some repositories offer NeMo's weights beside their Hugging Face ones.
  if (!names.includes("config.json") && (await nemoDirectory(folder)) !== undefined) return true;
  const iterations = await Promise.all(
    names.filter((name) => ITERATION_FOLDER.test(name)).map((name) => baseNames(folder, name)),
  );
  return iterations.some(holdsWeights);
}

const parentOf = (folder: Folder): Folder => new DiskFolder(join(folder.label, ".."), dirname(folder.path));

export async function findIteration(
  named: Folder,
  wanted: Iteration | undefined,
  notices: string[],
): Promise<IterationFolder> {
  const isRank =
    (await named.missing(RANK_FILES)).length < RANK_FILES.length && !(await named.has(NEMO_1_CONFIG));
  const folder = isRank ? parentOf(named) : named;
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
  const isNemoPipeline = folders.some((name) => name.startsWith("tp_rank_"));
  return {
    found: folders
      .filter((_, i) => contents[i]?.includes(file))
      .map((name) => name.replace(/^tp_rank_(\d+)_pp_rank_/, "mp_rank_$1_")),
    fileOf: (rank) =>
      posix.join(
        directory,
        isNemoPipeline ? rank.replace(/^mp_rank_(\d+)_/, "tp_rank_$1_pp_rank_") : rank,
        file,
      ),
  };
}

async function chooseIteration(
  folder: Folder,
  wanted: Iteration | undefined,
  notices: string[],
): Promise<IterationFolder> {
  const available = (await baseNames(folder)).flatMap((name) => iterationOf(name) ?? []);
  const choices =
    available.length > 0 ? `--iteration can choose ${abridge(available.toReversed(), 10)}.` : "It has none.";
  const tracked = wanted ?? (await readTracker(folder, notices));
  const iteration = tracked ?? (available.length === 1 ? available[0] : undefined);
  if (iteration === undefined) {
    throw new ShardsmithError(
      "not-found",
      `${folder.label} has no ${TRACKER_FILE} to say which iteration is complete. ${choices}`,
    );
  }
  const directory = iteration === "release" ? iteration : `iter_${zeroPad(iteration, 7)}`;
  if (!(await folder.has(directory))) {
    const origin = wanted === undefined ? ", which its tracker file names" : "";
    throw new ShardsmithError("not-found", `${folder.label} has no ${directory}${origin}. ${choices}`);
  }
  return { folder, directory, iteration };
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
