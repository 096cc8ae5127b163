// From the assets to a draft: chooses the vocabulary's files and reads them.
import { damaged, ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import { type LocalFile, readBytes, readText } from "../../io/files.js";
import { type Assets, isOnDisk } from "../assets.js";
import { parseMerges, parseRankLines, parseRankList, parseVocabulary } from "./byte-level.js";
import {
  type Context,
  type Draft,
  mergesDraft,
  rankLinesDraft,
  rankListDraft,
  sentencePieceDraft,
} from "./draft.js";
import { type FileKind, isIngredient, kindOf, MERGES_NAME, USUAL_NAMES, VOCAB_NAME } from "./files.js";

interface Ingredient {
  readonly name: string;
  readonly file: LocalFile;
  readonly kind: FileKind | undefined;
}

export async function readDraft(
  assets: Assets,
  context: Context,
): Promise<{ draft: Draft; files: string[] }> {
  const all = await ingredientsOf(assets);
  const used = context.run.files ?? [];
  const [vocabularies, merges] = [
    all.filter(({ kind }) => kind !== "merges"),
    all.filter(({ kind }) => kind === "merges"),
  ];
  const main = choose(vocabularies, used) ?? refuseHalf(merges, "vocab");
  if (main.kind !== "vocab") return { draft: await readSingle(main, context), files: [main.name] };

  const partner = choose(merges, used) ?? refuseHalf([main], "merges");
  const tokens = parseVocabulary(await readText(main.file), main.file.name);
  const pairs = parseMerges(await readText(partner.file), partner.file.name, tokens, main.file.name);
  return { draft: mergesDraft(tokens, pairs, context), files: [main.name, partner.name] };
}

async function ingredientsOf(assets: Assets): Promise<Ingredient[]> {
  const found: Ingredient[] = [];
  for (const [name, file] of assets) {
    if (!isIngredient(name) || !isOnDisk(file)) continue;
    // The first line of a list of merges may look like that of a list of ranks.
    const kind = MERGES_NAME.test(name) ? "merges" : await kindOf(file);
    found.push({ name, file, kind: kind ?? (VOCAB_NAME.test(name) ? "vocab" : undefined) });
  }
  return found;
}

/** The one that the run used, else the one with the usual name, else the only one. */
function choose(candidates: readonly Ingredient[], used: readonly string[]): Ingredient | undefined {
  const named = [...used, ...Object.values(USUAL_NAMES)].flatMap((wanted) =>
    candidates.filter(({ name }) => name === wanted),
  );
  if (named.length > 0 || candidates.length <= 1) return named[0] ?? candidates[0];
  throw new ShardsmithError(
    "bad-option",
    `Any of ${candidates.map(({ name }) => name).join(", ")} may be the tokenizer. Name one with --assets FILE.`,
  );
}

function refuseHalf([half]: readonly Ingredient[], lacking: FileKind): never {
  throw new ShardsmithError(
    "not-found",
    `${half?.file.name} is half of a tokenizer, and has no ${USUAL_NAMES[lacking]} beside it. --assets takes a folder with both.`,
  );
}

async function readSingle({ file, kind }: Ingredient, context: Context): Promise<Draft> {
  if (kind === "rank-lines") return rankLinesDraft(parseRankLines(await readText(file), file.name), context);
  if (kind === "rank-list") return rankListDraft(parseRankList(await readText(file), file.name), context);
  if (kind === undefined) throw damaged(file.name, "is neither a SentencePiece model nor a tiktoken file");
  requireWithin("textBytes", file.size, file.name);
  const { parseSentencePiece } = await import("../../containers/sentencepiece.js"); // Only this needs protobuf.
  return sentencePieceDraft(parseSentencePiece(await readBytes(file), file.name), file.name, context);
}
