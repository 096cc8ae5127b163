// Which files of a Hugging Face folder hold the weights, and the tensors in them.
import { posix } from "node:path";
import { groupBy, mapConcurrently, range, unique } from "../../base/collections.js";
import { damaged, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { parseJsonObject } from "../../base/json.js";
import { requireWithin } from "../../base/limits.js";
import { zeroPad } from "../../base/text.js";
import { isConfig } from "../../base/values.js";
import { fieldsOf } from "../../containers/pickle/values.js";
import { readSafetensors } from "../../containers/safetensors.js";
import { readTorchArchive } from "../../containers/torch/read.js";
import { type ByteSource, HEADERS_AT_ONCE, readText, withBytes } from "../../io/files.js";
import { type Folder, staysInside } from "../../io/folder.js";
import { refuseLinkedFolders } from "../../io/links.js";
import type { Location } from "../../io/locate.js";
import type { StoredTensor } from "../../layout/storage.js";
import { CONFIG_FILE, isStray } from "../assets.js";

export const SINGLE_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";
/** In transformers' order of preference. */
const STANDARD_NAMES = [SINGLE_FILE, INDEX_FILE, "pytorch_model.bin", "pytorch_model.bin.index.json"];
/** Without any of those: shards that have lost their index, and then files of any name. */
const OTHER_NAMES = [
  /^model-\d{5}-of-\d{5}\.safetensors$/,
  /^pytorch_model-\d{5}-of-\d{5}\.bin$/,
  /-\d{5}-of-\d{5}\.safetensors$/,
  /-\d{5}-of-\d{5}\.bin$/,
  /\.safetensors$/,
];
const WEIGHTS = /\.(safetensors|bin|pt|pth)(\.index\.json)?$/;
const SHARD = /^([^.].*)-\d{5}-of-(\d{5})\.(safetensors|bin)$/;

export function shardName(stem: string, number: number, count: number, extension: string): string {
  return `${stem}-${zeroPad(number, 5)}-of-${zeroPad(count, 5)}.${extension}`;
}

/** The same for all shards of one save. */
const seriesOf = (name: string): string | undefined => SHARD.exec(name)?.slice(1).join();

/** The file to start from: a whole model, an index, or one of a set of shards. */
export async function findWeights({ folder, file }: Location): Promise<string | undefined> {
  if (file !== undefined && file !== CONFIG_FILE) return WEIGHTS.test(file) ? file : undefined;
  const names = (await folder.list()).filter((entry) => !entry.isFolder).map((entry) => entry.name);
  const standard = STANDARD_NAMES.find((name) => names.includes(name));
  if (standard) return standard;

  const others = names.filter((name) => !/^(\.|adapter_)/.test(name));
  const tiers = OTHER_NAMES.map((pattern) => others.filter((name) => pattern.test(name)));
  const best = tiers.find((tier) => tier.length > 0) ?? [];
  // An ONNX export's folder is not taken for the model of a stray copy in it.
  if (best.every(isStray) && names.some((name) => name.endsWith(".onnx"))) return undefined;
  const originals = best.every(isStray) ? best : best.filter((name) => !isStray(name));
  const saves = [...groupBy(originals, (name) => seriesOf(name) ?? name).values()].flatMap(
    ([first]) => first ?? [],
  );
  const [index, ...rivals] = unique(saves.map(indexOf));
  if (index !== undefined && rivals.length === 0 && names.includes(index)) return index;
  if (saves.length <= 1) return saves[0];
  throw new ShardsmithError(
    "unknown-format",
    `${folder.label} holds several sets of weights, and no index says which is the model. Name one of these files:`,
    saves,
  );
}

/** The name of a shard's index. Any other file is its own. */
const indexOf = (name: string): string => name.replace(SHARD, "$1.$3.index.json");

/** transformers loads the single file, which an earlier save may have left. */
export async function shadowedIndexNotices(
  { folder, file }: Location,
  used: readonly string[],
): Promise<string[]> {
  return file === undefined && used.includes(SINGLE_FILE) && (await folder.has(INDEX_FILE))
    ? [`${SINGLE_FILE} is read, as in transformers, and not the shards. For those, name ${INDEX_FILE}.`]
    : [];
}

export interface WeightFiles {
  /** The index, if there is one, and the files with tensors. */
  readonly names: readonly string[];
  readonly tensors: readonly StoredTensor[];
  /** Entries of a pickled state dict that are no tensors. */
  readonly objects: readonly { name: string; file: string }[];
}

export async function readWeightFiles(folder: Folder, start: string): Promise<WeightFiles> {
  const [, stem, count, extension = ""] = SHARD.exec(start) ?? [];
  const indexName = indexOf(start);
  const found =
    indexName.endsWith(".index.json") && (await folder.has(indexName))
      ? await readIndex(folder, indexName)
      : undefined;
  // A shard that the user named may be of another save than the index.
  const isOfIndex = !stem || unique(found?.values() ?? []).some((name) => seriesOf(name) === seriesOf(start));
  const index = isOfIndex ? found : undefined;
  const numbered = (prefix: string, total: number): string[] =>
    range(total, 1).map((i) => shardName(prefix, i, total, extension));
  const shards = index ? unique(index.values()).sort() : stem ? numbered(stem, Number(count)) : [start];

  refuseIfAny(
    "not-found",
    `Shards are missing from ${folder.label}. Copy or download them:`,
    await folder.missing(shards),
  );
  if (index) await refuseUnlistedShards(folder, shards, indexName);

  const contents = await mapConcurrently(
    shards,
    async (name) => withBytes(await folder.file(name), readStateDict),
    HEADERS_AT_ONCE,
  );
  const tensors = contents.flatMap((content) => content.tensors);
  requireWithin("tensors", tensors.length, folder.label);
  refuseIfAny(
    "tensor-mismatch",
    `The shards of ${folder.label} do not fit together:`,
    shardProblems(tensors, index, indexName),
  );
  return {
    names: index ? [indexName, ...shards] : shards,
    tensors,
    objects: contents.flatMap((content) => content.objects),
  };
}

/** From each tensor to its shard. */
async function readIndex(folder: Folder, name: string): Promise<Map<string, string>> {
  const { weight_map: map } = parseJsonObject(await readText(await folder.file(name)), name);
  if (!isConfig(map)) throw damaged(name, "has no weight_map");
  requireWithin("tensors", Object.keys(map).length, name);
  const entries = Object.entries(map).map(([tensor, shard]): [string, string] => {
    if (typeof shard === "string" && staysInside(shard)) return [tensor, posix.normalize(shard)];
    throw new ShardsmithError(
      "damaged-file",
      `${name} puts ${tensor} in ${JSON.stringify(shard)}, which is not a file inside its folder.`,
    );
  });
  await refuseLinkedFolders(
    folder,
    name,
    entries.map(([, shard]) => shard),
  );
  return new Map(entries);
}

async function refuseUnlistedShards(
  folder: Folder,
  listed: readonly string[],
  indexName: string,
): Promise<void> {
  const series = new Set(listed.flatMap((name) => seriesOf(name) ?? []));
  const unlisted = (await folder.list()).filter(
    ({ name }) => series.has(seriesOf(name) ?? "") && !listed.includes(name),
  );
  refuseIfAny(
    "damaged-file",
    `${indexName} lists no tensor of these shards. Restore the index, or remove it to read the shards alone:`,
    unlisted.map(({ name }) => name),
  );
}

function shardProblems(
  tensors: readonly StoredTensor[],
  index: Map<string, string> | undefined,
  indexName: string,
): string[] {
  const homes = groupBy(tensors, ({ name }) => name);
  const filesOf = (name: string): string[] =>
    homes.get(name)?.map(({ chunks }) => String(chunks[0]?.file.name)) ?? [];
  const repeated = [...homes].filter(([, copies]) => copies.length > 1);
  const misplaced = [...(index ?? [])].filter(([name, shard]) => !filesOf(name).includes(shard));
  return [
    ...repeated.map(([name]) => `${name} is in ${filesOf(name).join(" and in ")}.`),
    ...misplaced.map(([name, shard]) => `${name} is missing from ${shard}, where ${indexName} puts it.`),
  ];
}

async function readStateDict(source: ByteSource): Promise<Omit<WeightFiles, "names">> {
  const file = source.file.name;
  if (file.endsWith(".safetensors")) return { tensors: await readSafetensors(source), objects: [] };
  const archive = await readTorchArchive(source);
  const entries = [...fieldsOf(archive.root)].map(([key, value]) => ({
    name: String(key),
    tensor: archive.tensor(String(key), value),
  }));
  return {
    tensors: entries.flatMap(({ tensor }) => tensor ?? []),
    objects: entries.filter(({ tensor }) => !tensor).map(({ name }) => ({ name, file })),
  };
}
