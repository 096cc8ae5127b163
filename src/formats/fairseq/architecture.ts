// From the stored settings, the named architecture and the tensors' shapes to the spec.
import { unique } from "../../base/collections.js";
import { byteSize } from "../../base/dtype.js";
import { ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { withBytes } from "../../io/files.js";
import { NUMBER_READERS } from "../../io/numbers.js";
import type { StoredTensor } from "../../layout/storage.js";
import { applyOverrides, requireSpec } from "../../mapping/config.js";
import { builtInDocument } from "../../mapping/load.js";
import type { ConfigRules } from "../../mapping/mapping.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Stack } from "../../model/stacks.js";
import type { ReadRequest } from "../format.js";

const HEAD_KEYS = ["encoder_attention_heads", "decoder_attention_heads"];

export async function readArchitecture(
  rules: ConfigRules,
  stored: Config,
  tensors: readonly StoredTensor[],
  file: string,
  { overrides, notices }: ReadRequest,
): Promise<{ settings: Config; spec: ModelSpec }> {
  const arch = String(overrides.arch ?? stored.arch ?? "not stored");
  const [encoder, decoder] = [await shownBy(tensors, "encoder"), await shownBy(tensors, "decoder")];
  if (!encoder || !decoder) {
    throw new ShardsmithError(
      "unsupported",
      `${file} (arch ${arch}) is not a Transformer with an encoder and a decoder, and no other fairseq model is read.`,
    );
  }
  const preset = new Map(Object.entries((await builtInDocument("fairseq")).presets ?? {})).get(arch);
  const settings = applyOverrides(rules, { ...encoder, ...decoder, ...preset, ...stored }, overrides, file);
  const lacking = HEAD_KEYS.filter((key) => settings[key] == null);
  if (lacking.length > 0) {
    throw new ShardsmithError(
      "bad-config",
      `${file} does not store its number of heads, which shapes cannot show, and its arch (${arch}) is not a known one. ` +
        `Pass ${lacking.map((key) => `--set ${key}=N`).join(" ")}.`,
    );
  }
  if (!preset)
    notices.push(
      `The arch ${arch} is not a known one, and is taken to be fairseq's Transformer with the stored settings.`,
    );
  return { settings, spec: requireSpec(rules, settings, file, notices) };
}

/** Undefined if there is no such stack. */
async function shownBy(tensors: readonly StoredTensor[], stack: Stack): Promise<Config | undefined> {
  const own = tensors.filter(({ name }) => name.startsWith(`${stack}.`));
  const named = (end: string): StoredTensor | undefined => own.find(({ name }) => name.endsWith(end));
  const [rows, width] = named(".embed_tokens.weight")?.shape ?? [];
  const layers = unique(
    own.flatMap(({ name }) => /^\w+\.layers\.(\d+)\.self_attn\./.exec(name)?.[1] ?? []),
  ).length;
  if (layers === 0) return undefined;
  const [side, learned] = [
    stack === "encoder" ? "source" : "target",
    named(".embed_positions.weight")?.shape[0],
  ];
  return {
    [`${side}_rows`]: rows,
    [`max_${side}_positions`]: learned && learned - 2,
    [`${stack}_version`]: await firstNumber(named(`${stack}.version`)),
    [`${stack}_layers`]: layers,
    [`${stack}_embed_dim`]: width,
    [`${stack}_ffn_embed_dim`]: named(".fc1.weight")?.shape[0],
    [`${stack}_learned_pos`]: learned !== undefined,
  };
}

async function firstNumber(tensor: StoredTensor | undefined): Promise<number> {
  const [chunk, read] = [tensor?.chunks[0], tensor && NUMBER_READERS[tensor.dtype]];
  if (!tensor || !chunk || !read) return 1;
  return read(
    await withBytes(chunk.file, (source) => source.read(chunk.offset, byteSize(tensor.dtype, 1))),
    0,
  );
}
