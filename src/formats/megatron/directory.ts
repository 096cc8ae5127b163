// From whatever the user named (the root, an iteration, a rank's folder or file) to one iteration's folder.
import { basename, dirname, join, posix } from "node:path";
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
export const RANK_FOLDER = /^mp_rank_\d+(_\d+){0,2}$/;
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

export async function isMegatron({ folder, file }: Location): Promise<boolean> {
  if (file !== undefined)
    return [TRACKER_FILE, RANK_FILE, ".metadata", "metadata.json", "common.pt"].includes(file);
  const names = await baseNames(folder);
  if (
    holdsWeights(names) ||
    [TRACKER_FILE, BRIDGE_TRACKER_FILE, RANK_FILE].some((name) => names.includes(name))
  )
    return true;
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
  const folder = (await named.has(RANK_FILE)) ? parentOf(named) : named;
  if (!holdsWeights(await baseNames(folder))) return chooseIteration(folder, wanted, notices);

  const directory = basename(folder.path);
  const iteration = iterationOf(directory);
  if (wanted !== undefined && wanted !== iteration) {
    throw new ShardsmithError(
      "bad-option",
      `${folder.label} is one iteration's folder. Name the root to use --iteration.`,
    );
  }
  return iteration === undefined
    ? { folder, directory: "", iteration }
    : { folder: parentOf(folder), directory, iteration };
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
