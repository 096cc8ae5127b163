// Format `torch`: one torch.save file for each rank.
import { posix } from "node:path";
import { mapConcurrently, range, sum } from "../../base/collections.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import type { Config } from "../../base/values.js";
import { type Dict, fieldsOf, type Pickled } from "../../containers/pickle/values.js";
import { readTorchArchive, type TorchArchive } from "../../containers/torch/read.js";
import { withBytes } from "../../io/files.js";
import { assignLayers, type Layout, shardingProblems } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Ledger } from "../ledger.js";
import { isEmbedding, refuseOtherModels, unwrapped } from "./dialect.js";
import { findRankFiles, type IterationFolder, RANK_FILE } from "./directory.js";
import { expertSplitProblems, modelKey, type Rank, ranksOf, siteOf } from "./ranks.js";
import {
  embeddingRows,
  layoutFromArgs,
  type MegatronPart,
  type MegatronStorage,
  variablesFrom,
} from "./storage.js";
import type { StoredFile } from "./stored.js";

interface RankFile extends StoredFile {
  readonly rank: Rank;
}

/** `language_model`, `embedding`, `word_embeddings`, and then the tensor. */
const MAX_NESTING = 3;
/** Two tensors that every layer has, under Core's names and the older ones. */
const LAYER_TENSOR =
  /^(?:decoder|language_model\.\w+)\.layers\.(\d+)\.(?:self_)?attention\.(?:linear_qkv|linear_proj|query_key_value|dense|layernorm_qkv|proj)\.weight$/;

export async function openRankStorage(place: IterationFolder): Promise<MegatronStorage> {
  const { folder } = place;
  const { found, fileOf } = await findRankFiles(place);
  const readArchive = async (rankFolder: string): Promise<TorchArchive> =>
    withBytes(await folder.file(fileOf(rankFolder)), readTorchArchive);
  const first = await readArchive(found[0] ?? "mp_rank_00");
  const names = namesIn(first);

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
      refuseOtherModels(namesIn(archive), name);
      return { rank, name, chunks: readChunks(archive, layout, name, ledger) };
    });
    await leaveOutOptimizers(place, new Set(found.map(fileOf)), ledger);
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
    return {
      layout,
      vocabularyRows,
      // The adapter tells a file's rank by the name that Megatron-LM would give it.
      files: files.map(({ rank, chunks }) => ({ name: posix.join(rank.folder, RANK_FILE), chunks })),
      parts: (spec) => partsOf(spec, layout, files, variables),
    };
  };
  return { common: first.root, names, open };
}

/** A model chunk's entries. Pre-Core models nest dicts, whose keys are joined here. NeMo 1's file is the state dict itself. */
function entriesOf({ root }: TorchArchive, key: string): [string, Pickled][] {
  const flatten = (dict: Dict, prefix: string, depth: number): [string, Pickled][] =>
    [...dict].flatMap(([name, value]) =>
      value instanceof Map && depth > 0 && !String(name).endsWith("_extra_state")
        ? flatten(value, `${prefix}${name}.`, depth - 1)
        : [[prefix + String(name), value]],
    );
  const state = fieldsOf(root);
  const isBare = [...state.keys()].some((name) => String(name).startsWith("model."));
  return flatten(isBare ? state : fieldsOf(state.get(key)), "", MAX_NESTING);
}

function namesIn(archive: TorchArchive): string[] {
  return entriesOf(archive, fieldsOf(archive.root).has("model0") ? "model0" : "model").map(([name]) => name);
}

/** The distributed optimizer's files lie beside a rank's, or in older runs in folders of their own. */
async function leaveOutOptimizers(
  { folder, directory }: IterationFolder,
  rankFiles: ReadonlySet<string>,
  ledger: Ledger,
): Promise<void> {
  const folders = (await folder.list(directory)).filter(({ name }) =>
    /^mp_rank_[\d_]+$/.test(posix.basename(name)),
  );
  for (const { name, size } of (await mapConcurrently(folders, (entry) => folder.list(entry.name))).flat()) {
    if (!rankFiles.has(name) && /^\w*optim\w*\.pt$/.test(posix.basename(name)))
      ledger.leaveOut(posix.basename(name), "optimizer state", size);
  }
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
  return namesIn(await readArchive(present(folders.at(-1)))).some(isEmbedding)
    ? { tp, ep: second }
    : { tp, pp: second };
}

/** The ranks to read. All that Megatron saves must be there, and nothing that the layout has no place for. */
function checkRanks(layout: Layout, found: readonly string[], fileOf: (folder: string) => string): Rank[] {
  refuseIfAny("bad-layout", "This checkpoint cannot be whole:", expertSplitProblems(layout));
  requireWithin("ranks", layout.pp * Math.max(layout.tp, layout.ep * layout.etp), "The checkpoint's layout");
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
    entriesOf(archive, modelKey(chunk, layout)).flatMap(([name, value]) => {
      const tensor = archive.tensor(name, value);
      if (!tensor) ledger.addObject(name, file);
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
): MegatronPart[] {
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
  const splits_latents = splitsLatents(spec, files);
  return files.flatMap(({ rank, name, chunks }) =>
    chunks.map((tensors, chunk) => ({
      site: siteOf(spec, layout, rank, chunk, present(layers[rank.pp]?.[chunk]), {
        ...variables,
        splits_latents,
      }),
      tensors,
      rank,
      where: layout.vpp > 1 ? `${name} (${modelKey(chunk, layout)})` : name,
    })),
  );
}

/** Local layers split MLA's down projections, and so did Transformer Engine's in older releases. */
function splitsLatents({ kv_rank, rope_dim }: ModelSpec, files: readonly StoredFile[]): boolean {
  const isShare = ({ name, shape }: StoredTensor): boolean =>
    name.endsWith(".linear_kv_down_proj.weight") && shape[0] !== kv_rank + rope_dim;
  return files.some(({ chunks }) => chunks.some((tensors) => tensors.some(isShare)));
}

/** Counted by two tensors that every layer has, so that one lost or stray tensor is reported as itself. */
function layerCount(tensors: readonly StoredTensor[]): number {
  const numbers = tensors.map(({ name }) => LAYER_TENSOR.exec(unwrapped(name))?.[1]);
  return numbers.reduce((count, number) => (number ? Math.max(count, Number(number) + 1) : count), 0);
}
