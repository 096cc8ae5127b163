// Format `torch`: one torch.save file for each rank.
import { posix } from "node:path";
import { mapConcurrently, range, sum } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { fieldsOf, type Pickled } from "../../containers/pickle/values.js";
import { readTorchArchive, type TorchArchive } from "../../containers/torch/read.js";
import { withBytes } from "../../io/files.js";
import { assignLayers, type Layout, shardingProblems } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import type { StoredPart } from "../format.js";
import type { Ledger } from "../ledger.js";
import { type IterationFolder, RANK_FILE, RANK_FOLDER } from "./directory.js";
import { expertSplitProblems, modelKey, type Rank, ranksOf, siteOf } from "./ranks.js";
import { embeddingRows, layoutFromArgs, type MegatronStorage, variablesFrom } from "./storage.js";
import type { StoredFile } from "./stored.js";

interface RankFile extends StoredFile {
  readonly rank: Rank;
}

export async function openRankStorage(place: IterationFolder): Promise<MegatronStorage> {
  const { folder, directory } = place;
  const fileOf = (rankFolder: string): string => posix.join(directory, rankFolder, RANK_FILE);
  const rankFolders = (await folder.list(directory))
    .map(({ name }) => posix.basename(name))
    .filter((name) => RANK_FOLDER.test(name));
  const absent = new Set(await folder.missing(rankFolders.map(fileOf)));
  const found = rankFolders.filter((name) => !absent.has(fileOf(name)));
  const readArchive = async (rankFolder: string): Promise<TorchArchive> =>
    withBytes(await folder.file(fileOf(rankFolder)), readTorchArchive);
  const first = await readArchive(found[0] ?? rankFolders[0] ?? "mp_rank_00");
  refuseOldModel(first.root);

  const open: MegatronStorage["open"] = async (args, ledger) => {
    const stated = layoutFromArgs(args, await layoutFromFolders(found, args, readArchive));
    const layout = {
      ...stated,
      vpp: Math.max(
        1,
        [...fieldsOf(first.root).keys()].filter((key) => /^model\d+$/.test(String(key))).length,
      ),
    };
    const ranks = checkRanks(layout, found, fileOf);
    const files = await mapConcurrently(ranks, async (rank): Promise<RankFile> => {
      const archive = rank.folder === found[0] ? first : await readArchive(rank.folder);
      const name = fileOf(rank.folder);
      checkSameSave(archive.root, first.root, name);
      for (const entry of await folder.list(posix.dirname(name))) {
        if (entry.name !== name && /optim/.test(entry.name))
          ledger.leaveOut(posix.basename(entry.name), "optimizer state", entry.size);
      }
      return { rank, name, chunks: readChunks(archive, layout, name, ledger) };
    });
    const { name, chunks } = present(files[0]);
    const vocabularyRows = layout.tp * embeddingRows(present(chunks[0]), name);
    const variables = {
      ...variablesFrom(
        files.filter(({ rank }) => rank.tp === 0 && rank.ep === 0).flatMap((file) => file.chunks.flat()),
        args,
        false,
      ),
      padded_vocab: vocabularyRows,
    };
    return { layout, vocabularyRows, files, parts: (spec) => partsOf(spec, layout, files, variables) };
  };
  return { common: first.root, open };
}

function refuseOldModel(root: Pickled): void {
  const model = fieldsOf(fieldsOf(root).get("model") ?? fieldsOf(root).get("model0"));
  if (!model.has("language_model")) return;
  throw new ShardsmithError(
    "unsupported",
    "This checkpoint is of a model from before Megatron-Core, which is not read.",
  );
}

/** For checkpoints without `args`. Two numbers in a name are TP and PP, unless the second rank starts a model too. */
async function layoutFromFolders(
  folders: readonly string[],
  args: Config,
  readArchive: (folder: string) => Promise<TorchArchive>,
): Promise<Partial<Layout>> {
  if (args.pipeline_model_parallel_size != null) return {};
  const numbers = folders.map((name) => name.split("_").slice(2).map(Number));
  const [tp, second, third] = range(3).map((i) => 1 + Math.max(...numbers.map((rank) => rank[i] ?? 0)));
  if (numbers[0]?.length !== 2) return { tp, pp: second, ep: third };
  const model = fieldsOf(fieldsOf((await readArchive(present(folders.at(-1)))).root).get("model"));
  return [...model.keys()].some((key) => String(key).startsWith("embedding."))
    ? { tp, ep: second }
    : { tp, pp: second };
}

/** The ranks to read. All that Megatron saves must be there, and nothing that the layout has no place for. */
function checkRanks(layout: Layout, found: readonly string[], fileOf: (folder: string) => string): Rank[] {
  refuseIfAny("bad-layout", "This checkpoint cannot be whole:", expertSplitProblems(layout));
  const ranks = ranksOf(layout);
  const [expected, there] = [new Set(ranks.map((rank) => rank.folder)), new Set(found)];
  refuseIfAny(
    "not-found",
    `The rank files do not match TP ${layout.tp}, PP ${layout.pp}, EP ${layout.ep} and ETP ${layout.etp}:`,
    [
      ...ranks
        .filter((rank) => rank.alwaysSaved && !there.has(rank.folder))
        .map((rank) => `${fileOf(rank.folder)} is missing. Copy it from the node that wrote it.`),
      ...found
        .filter((name) => !expected.has(name))
        .map((name) => `${fileOf(name)} is not of this layout. Move it away.`),
    ],
  );
  return ranks.filter((rank) => there.has(rank.folder));
}

/** Ranks of different saves have tensors of the right shapes, and nothing else would tell. */
function checkSameSave(root: Pickled, reference: Pickled, file: string): void {
  const [iteration, expected] = [root, reference].map((state) => fieldsOf(state).get("iteration"));
  if (typeof iteration !== "number" || typeof expected !== "number" || iteration === expected) return;
  throw new ShardsmithError(
    "damaged-file",
    `${file} is from iteration ${iteration}, but the first rank is from ${expected}. Restore the files of one save.`,
  );
}

function readChunks(archive: TorchArchive, layout: Layout, file: string, ledger: Ledger): StoredTensor[][] {
  return range(layout.vpp).map((chunk) =>
    [...fieldsOf(fieldsOf(archive.root).get(modelKey(chunk, layout)))].flatMap(([key, value]) => {
      const tensor = archive.tensor(String(key), value);
      if (!tensor) ledger.addObject(String(key), file);
      return tensor ?? [];
    }),
  );
}

/** Layers are counted in the files, which covers every way that Megatron has to distribute them. */
function partsOf(
  spec: ModelSpec,
  layout: Layout,
  files: readonly RankFile[],
  variables: Config,
): StoredPart[] {
  const stored = spec.experts > 0 ? layout : { ...layout, etp: layout.tp };
  refuseIfAny(
    "bad-layout",
    "The checkpoint's layout does not fit its model:",
    shardingProblems(spec, stored),
  );
  const sizes = range(layout.pp).map(() => range(layout.vpp).map(() => 0));
  for (const { rank, chunks } of files) {
    const ofRank = present(sizes[rank.pp]);
    for (const [chunk, tensors] of chunks.entries())
      ofRank[chunk] = Math.max(present(ofRank[chunk]), layerCount(tensors));
  }
  if (sum(sizes.flat()) !== spec.layers) {
    throw new ShardsmithError(
      "tensor-mismatch",
      `num_layers is ${spec.layers}, but the pipeline stages hold ${sizes.map(sum).join(" + ")} (decoder.layers.*).`,
    );
  }
  const layers = assignLayers(sizes);
  return files.flatMap(({ rank, name, chunks }) =>
    chunks.map((tensors, chunk) => ({
      site: siteOf(spec, layout, rank, chunk, present(layers[rank.pp]?.[chunk]), variables),
      tensors,
      where: layout.vpp > 1 ? `${name} (${modelKey(chunk, layout)})` : name,
    })),
  );
}

/** Counted by two tensors that every layer has, so that one lost or stray tensor is reported as itself. */
function layerCount(tensors: readonly StoredTensor[]): number {
  const numbers = tensors.map(
    ({ name }) => /^decoder\.layers\.(\d+)\.self_attention\.linear_(?:qkv|proj)\.weight$/.exec(name)?.[1],
  );
  return numbers.reduce((count, number) => (number ? Math.max(count, Number(number) + 1) : count), 0);
}
