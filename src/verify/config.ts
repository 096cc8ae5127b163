// The first check: settings that change what a model computes, whether or not a short input shows it.
import { isDeepStrictEqual } from "node:util";
import { range, unique } from "../base/collections.js";
import { isConfig, type Value } from "../base/values.js";
import { type Assets, assetBytes, assetJson, assetText, isOnDisk } from "../formats/assets.js";
import type { Checkpoint } from "../formats/format.js";
import { TOKENIZER_FILE } from "../formats/tokenizer.js";
import { describeField, firstLayerWith, specDifferences } from "../model/fields.js";
import { ropeOf, ropeSpecOf } from "../model/rope.js";
import type { ModelSpec, SpecField } from "../model/spec.js";
import type { ConfigCheck, ConfigDifference } from "./result.js";

export async function checkConfig(a: Checkpoint, b: Checkpoint): Promise<ConfigCheck> {
  const differences = [
    ...specChanges(a, b),
    ...deviationsOf(a, "A"),
    ...deviationsOf(b, "B"),
    ...(await assetChanges(a.assets, b.assets)),
  ];
  return { ok: !differences.some(({ fails }) => fails), differences };
}

function deviationsOf({ deviations, model: { spec } }: Checkpoint, side: string): ConfigDifference[] {
  return deviations.map(({ field, detail }) => ({
    field,
    fails: false,
    layer: firstLayerWith(field, spec, spec) ?? null,
    detail: `In ${side}: ${detail}`,
  }));
}

function specChanges(a: Checkpoint, b: Checkpoint): ConfigDifference[] {
  const [specA, specB] = [a.model.spec, b.model.spec];
  const ropeDiffers = specA.positions === "rope" && !sameRope(specA, specB);
  const excuse = (field: SpecField): string | undefined => {
    if (field === "zero_centred") return "the zero-centred norms are compared plus 1";
    if (field.startsWith("rope_") && field !== "rope_interleaved" && !ropeDiffers)
      return "the RoPE tables are equal all the same";
    const stretches = [specA, specB].some(({ rope_scaling }) => rope_scaling === "dynamic");
    if (field === "context" && specA.positions === "rope" && !stretches)
      return "RoPE computes the same within both";
    if (field === "context" && specA.positions !== "rope" && specA.positions !== "learned")
      return "the positions that both have are computed alike";
    const larger = specA.vocab > specB.vocab ? a : b;
    return field === "vocab" && larger.mayBePadded
      ? "the surplus may be padding, and is not compared"
      : undefined;
  };
  return specDifferences(specA, specB).map(({ field, left, right }) => {
    const reason = excuse(field);
    const values = `${describeField(left)} in A and ${describeField(right)} in B`;
    return {
      field,
      fails: reason === undefined,
      layer: firstLayerWith(field, specA, specB) ?? null,
      detail: `${b.originOf(field)} is ${values}${reason ? `; ${reason}` : ""}.`,
    };
  });
}

/** Beyond both contexts too, where dynamic scaling and LongRoPE set in. */
function sameRope(a: ModelSpec, b: ModelSpec): boolean {
  const lengths = [a, b].flatMap(({ context, rope_original_context }) => [
    rope_original_context + 1,
    2 * context,
  ]);
  const values = (spec: ModelSpec): number[] =>
    [1, ...lengths].flatMap((length) =>
      unique(range(spec.layers).map((layer) => ropeSpecOf(spec, layer))).flatMap((ofLayer) => {
        const { frequencies, amplitude } = ropeOf(ofLayer, length);
        return [Math.fround(amplitude), ...frequencies];
      }),
    );
  return isDeepStrictEqual(values(a), values(b));
}

type Reader = (assets: Assets) => Promise<unknown>;

const bytesOf =
  (name: string): Reader =>
  async (assets) => {
    const asset = assets.get(name);
    return isOnDisk(asset) ? assetBytes(name, asset) : asset;
  };

/** Line ends and the order of keys are not differences, and neither are the settings of a batch. */
async function tokenizerOf(assets: Assets): Promise<unknown> {
  const text = await assetText(assets, TOKENIZER_FILE);
  try {
    return text && { ...JSON.parse(text), truncation: null, padding: null };
  } catch {
    return text;
  }
}

const settingsOf = (assets: Assets): ReturnType<typeof assetJson> =>
  assetJson(assets, "tokenizer_config.json");

async function specialTokensOf(assets: Assets): Promise<unknown> {
  const settings = await settingsOf(assets);
  const content = (token: Value | undefined): Value => (isConfig(token) ? token.content : token) ?? null;
  return (
    settings && ["bos_token", "eos_token", "pad_token", "unk_token"].map((key) => content(settings[key]))
  );
}

async function chatTemplateOf(assets: Assets): Promise<unknown> {
  const template =
    (await assetText(assets, "chat_template.jinja")) ?? (await settingsOf(assets))?.chat_template;
  return typeof template === "string" ? template.replaceAll("\r\n", "\n") : (template ?? undefined);
}

const ASSET_READERS: readonly (readonly [field: string, subject: string, read: Reader])[] = [
  ["tokenizer", `The tokenizer in ${TOKENIZER_FILE}`, tokenizerOf],
  ...["tokenizer.model", "vocab.json", "merges.txt"].map(
    (name) => ["tokenizer", `The tokenizer's ${name}`, bytesOf(name)] as const,
  ),
  ["special_tokens", "A special token in tokenizer_config.json", specialTokensOf],
  ["chat_template", "The chat template", chatTemplateOf],
];

/** These change the text around a model, and not the model, so they are reported and do not fail. */
async function assetChanges(a: Assets, b: Assets): Promise<ConfigDifference[]> {
  const changes: ConfigDifference[] = [];
  for (const [field, subject, read] of ASSET_READERS) {
    const [ofA, ofB] = [await read(a), await read(b)];
    if (ofA === undefined || ofB === undefined || isDeepStrictEqual(ofA, ofB)) continue;
    changes.push({ field, fails: false, layer: null, detail: `${subject} differs.` });
  }
  return changes;
}
