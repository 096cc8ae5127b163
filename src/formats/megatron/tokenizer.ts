// Finds a Megatron run's tokenizer among the checkpoint's files, and reads what its args say about it.

import { posix } from "node:path";
import { mapConcurrently, unique } from "../../base/collections.js";
import { type Config, isCount, type Value } from "../../base/values.js";
import { readAssetFolder } from "../asset-folder.js";
import {
  ASSET_FOLDER,
  type Assets,
  hasTokenizer,
  isOnDisk,
  isTokenizerFile,
  mergeAssets,
  readAssets,
} from "../assets.js";
import type { ReadRequest } from "../format.js";
import { type FileKind, travellingName } from "../tokenizers/files.js";
import type { TokenizerRun } from "../tokenizers/run.js";
import type { IterationFolder } from "./directory.js";
import { nemoAssets } from "./nemo.js";

const TOKENIZER_FOLDER = "tokenizer";
/** The args that hold paths, and what each must be if its content does not tell. */
const PATH_KEYS: readonly (readonly [string, FileKind | undefined])[] = [
  ["tokenizer_model", undefined],
  ["vocab_file", "vocab"],
  ["merge_file", "merges"],
];

const textOf = (value: Value | undefined): string | undefined =>
  typeof value === "string" && value !== "" ? value : undefined;
const pathOf = (value: Value | undefined): string | undefined => textOf(value)?.replaceAll("\\", "/");
const pathsIn = (args: Config): string[] => PATH_KEYS.flatMap(([key]) => pathOf(args[key]) ?? []);

export interface SmallFiles {
  readonly assets: Assets;
  readonly tokenizerRun: TokenizerRun;
}

/** `stored` are the model's args and the tokenizer's. */
export async function findAssets(
  place: IterationFolder,
  stored: Config,
  { assets: supplied, overrides, notices }: ReadRequest,
): Promise<SmallFiles> {
  const { folder, directory } = place;
  const args = { ...stored, ...overrides };
  const given = supplied && (await recognized(supplied, args));
  // Ours lie in `hf/`. Megatron itself may save the tokenizer with each iteration, and NeMo does.
  const saved = mergeAssets(
    await nemoAssets(folder),
    await readAssets(folder, posix.join(directory, TOKENIZER_FOLDER)),
  );
  const own = mergeAssets(await readAssetFolder(folder), saved);
  const isSettled = hasTokenizer(own) || (given !== undefined && hasTokenizer(given));
  const found = isSettled ? undefined : await looseTokenizer(place, args);
  const assets = mergeAssets(mergeAssets(own, found), given);

  const paths = pathsIn(args);
  if (!hasTokenizer(assets) && paths.length > 0) {
    notices.push(
      `The run's tokenizer was ${paths.join(" with ")}, which is not in the checkpoint's folder. Name it with --assets.`,
    );
  }
  return { assets, tokenizerRun: { ...runOf(args), files: paths.map((path) => posix.basename(path)) } };
}

/** What someone copied into the checkpoint: the files that the args name, or else any with the usual names. */
async function looseTokenizer(place: IterationFolder, args: Config): Promise<Assets | undefined> {
  const { folder, directory } = place;
  const homes = unique([
    posix.join(directory, TOKENIZER_FOLDER),
    directory,
    TOKENIZER_FOLDER,
    "",
    ASSET_FOLDER,
  ]);
  const folders = unique([...homes, ...(await foldersEnding(place, pathsIn(args)))]);
  const candidates: Assets[] = [];
  for (const home of folders) {
    const used = await filesNamed(place, home, args);
    const beside = await readAssets(folder, home, isTokenizerFile);
    if (used.size > 0) return mergeAssets(beside, used);
    candidates.push(beside);
  }
  return candidates.find(hasTokenizer);
}

/** A path in the args is of the machine that trained. Only its last names count, and only inside the checkpoint. */
async function foldersEnding({ folder }: IterationFolder, paths: readonly string[]): Promise<string[]> {
  const names = paths.flatMap((path) => path.split("/").filter(Boolean).slice(-2));
  return (await folder.list())
    .filter(({ name, isFolder }) => isFolder && names.includes(name))
    .map(({ name }) => name);
}

async function filesNamed({ folder }: IterationFolder, home: string, args: Config): Promise<Assets> {
  const names = pathsIn(args).map((path) => posix.basename(path));
  const entries = (await folder.list(home)).filter(
    ({ name, isFolder }) => !isFolder && names.includes(posix.basename(name)),
  );
  const files = await mapConcurrently(
    entries,
    async ({ name }) => [posix.basename(name), await folder.file(name)] as const,
  );
  return recognized(new Map(files), args);
}

/** The args tell what a file is where its name does not. */
async function recognized(assets: Assets, args: Config): Promise<Assets> {
  const files = await mapConcurrently([...assets], async ([name, file]) => {
    const role = PATH_KEYS.find(([key]) => posix.basename(pathOf(args[key]) ?? "") === name);
    return [role && isOnDisk(file) ? await travellingName(name, file, role[1]) : name, file] as const;
  });
  return new Map(files);
}

function runOf(args: Config): TokenizerRun {
  const count = (value: Value | undefined): number | undefined => (isCount(value) ? value : undefined);
  const lists = [args.special_tokens, args.tokenizer_special_tokens, args.tiktoken_special_tokens];
  const special = lists.find((list) => Array.isArray(list) && list.length > 0);
  // `legacy_tokenizer` chose between the two kinds of wrapper while there were both.
  const isLegacy =
    args.legacy_tokenizer ?? ("vocab_extra_ids" in args && !("tokenizer_sentencepiece_legacy" in args));
  return {
    type: textOf(args.tokenizer_type),
    encoding: textOf(args.tiktoken_pattern),
    size: count(args.vocab_size) || undefined,
    special: Array.isArray(special) ? special.flatMap((token) => textOf(token) ?? []) : undefined,
    specialCount: count(args.tiktoken_num_special_tokens),
    legacy: isLegacy === true ? { extraIds: count(args.vocab_extra_ids) ?? 0 } : undefined,
    chatTemplate: textOf(args.chat_template),
  };
}
