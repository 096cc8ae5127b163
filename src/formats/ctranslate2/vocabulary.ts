// The lists of tokens beside model.bin, and the special tokens in its config.json.
import { damaged, ShardsmithError } from "../../base/errors.js";
import { parsePlainJson } from "../../base/json.js";
import { type Config, sameValue } from "../../base/values.js";
import { type OutputFile, wholeFile } from "../../containers/output.js";
import { readText } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import type { ModelSpec } from "../../model/spec.js";
import { hasEncoder } from "../../model/stacks.js";
import type { Vocabulary } from "../format.js";

export const VOCABULARY_FILE = /^((shared|source|target)_)?vocabulary\.(json|txt)$/;

export function vocabularyFiles({ source, target }: Vocabulary, spec: ModelSpec): OutputFile[] {
  const file = (stem: string, tokens: readonly string[]): OutputFile =>
    wholeFile(`${stem}.json`, `${JSON.stringify(tokens, null, 2)}\n`);
  if (!hasEncoder(spec)) return [file("vocabulary", target)];
  return sameValue([...source], [...target])
    ? [file("shared_vocabulary", target)]
    : [file("source_vocabulary", source), file("target_vocabulary", target)];
}

export function tokenSettings(
  { bos, eos, unknown, start, addsSourceBos, addsSourceEos }: Vocabulary,
  spec: ModelSpec,
): Config {
  const framing = {
    decoder_start_token: start,
    add_source_bos: addsSourceBos,
    add_source_eos: addsSourceEos,
  };
  return { bos_token: bos, eos_token: eos, unk_token: unknown, ...(hasEncoder(spec) && framing) };
}

export async function readVocabulary(folder: Folder, config: Config, spec: ModelSpec): Promise<Vocabulary> {
  const stems = (side: string): string[] =>
    hasEncoder(spec) ? ["shared_vocabulary", `${side}_vocabulary`] : ["vocabulary"];
  const target = await readTokens(folder, stems("target"), spec.vocab);
  const token = (key: string, usual: string): string =>
    typeof config[key] === "string" ? config[key] : usual;
  return {
    source: hasEncoder(spec) ? await readTokens(folder, stems("source"), spec.source_vocab) : target,
    target,
    bos: token("bos_token", "<s>"),
    eos: token("eos_token", "</s>"),
    unknown: token("unk_token", "<unk>"),
    start: token("decoder_start_token", "") || null,
    addsSourceBos: config.add_source_bos === true,
    addsSourceEos: config.add_source_eos === true,
  };
}

async function readTokens(folder: Folder, stems: readonly string[], rows: number): Promise<string[]> {
  const names = stems.flatMap((stem) => [`${stem}.json`, `${stem}.txt`]);
  const missing = await folder.missing(names);
  const name = names.find((one) => !missing.includes(one));
  if (!name)
    throw new ShardsmithError(
      "not-found",
      `${folder.label} has no ${stems.join(".json or ")}.json. Copy it from where the model was written.`,
    );
  const text = await readText(await folder.file(name));
  const tokens = name.endsWith(".txt") ? text.replace(/\n$/, "").split("\n") : parseList(text);
  if (!tokens) throw damaged(name, "is not a list of tokens");
  if (tokens.length === rows) return tokens;
  throw new ShardsmithError(
    "tensor-mismatch",
    `${name} has ${tokens.length} tokens, but the embedding has ${rows} rows. Copy the file that was written with the model.`,
  );
}

function parseList(text: string): string[] | undefined {
  try {
    const list = parsePlainJson(text);
    return Array.isArray(list) && list.every((token) => typeof token === "string") ? list : undefined;
  } catch {
    return undefined;
  }
}

/** As the configs of transformers have them. */
export function tokenIds({ target, bos, eos, start }: Vocabulary): Config {
  const idOf = (...tokens: (string | null)[]): number | undefined =>
    tokens.map((token) => (token === null ? -1 : target.indexOf(token))).find((id) => id >= 0);
  return {
    bos_token_id: idOf(bos),
    eos_token_id: idOf(eos),
    pad_token_id: idOf("<pad>", "<blank>"),
    decoder_start_token_id: idOf(start),
  };
}
