// For a format with a config of its own: what the Hugging Face config that travels with it says, and its family.
import { refuseIfAny } from "../base/errors.js";
import { formatJson } from "../base/json.js";
import { type Config, isCount } from "../base/values.js";
import { obstacles, originOf, readSpec } from "../mapping/config.js";
import {
  declaredFamily,
  huggingFaceConfig,
  matchingFamily,
  normalizeConfig,
  textConfig,
} from "../mapping/family.js";
import type { Family } from "../mapping/load.js";
import type { ConfigRules } from "../mapping/mapping.js";
import { describeField, specDifferences } from "../model/fields.js";
import type { ModelSpec } from "../model/spec.js";
import { type Assets, assetJson, CONFIG_FILE, GENERATION_FILE } from "./assets.js";
import type { Checkpoint, ReadRequest } from "./format.js";
import { inFormOf, inOtherForm } from "./norms.js";

/** What the assets' config says, as far as it can be understood. */
export interface Declared {
  readonly family?: Family | undefined;
  readonly spec?: ModelSpec | undefined;
  readonly vocab?: number | undefined;
}

export async function readDeclared(
  assets: Assets,
  { families, family: named, notices }: ReadRequest,
): Promise<Declared> {
  const file = await assetJson(assets, CONFIG_FILE);
  if (!file) return {};
  const config = textConfig(file);
  const vocab = isCount(config.vocab_size) ? config.vocab_size : undefined;
  const family = declaredFamily(families, config) ?? named;
  if (!family) {
    notices.push(
      `The assets' ${CONFIG_FILE} is of the unknown family ${config.model_type}. --mapping would describe it.`,
    );
    return { vocab };
  }
  const { spec, problems } = readSpec(family.config, normalizeConfig(family, config));
  if (problems.length === 0) return { family, spec, vocab };
  notices.push(
    `The assets' ${CONFIG_FILE} cannot be compared with the checkpoint, which wins: ${problems[0]}`,
  );
  return { family, vocab };
}

/**
 * A config often declares multi-token prediction that the weights never had, and its family fixes the form of the
 * norms, so those are no conflicts.
 */
export function reportConflicts(spec: ModelSpec, declared: Declared, notices: string[]): void {
  const { mtp_layers, zero_centred } = spec;
  const conflicts = (
    declared.spec ? specDifferences(spec, { ...declared.spec, mtp_layers, zero_centred }) : []
  ).map(({ field, left, right }) => `${field} is ${describeField(left)}, not ${describeField(right)}`);
  if (conflicts.length > 0) {
    notices.push(
      `The assets' ${CONFIG_FILE} disagrees with the checkpoint, which wins: ${conflicts.join("; ")}.`,
    );
  }
}

/** `rules` are those of the checkpoint's own config. */
export function chooseFamily(
  spec: ModelSpec,
  declared: Declared,
  rules: ConfigRules,
  { family: named, families, notices }: ReadRequest,
): Family | undefined {
  if (named) {
    const lost = obstacles(named.config, inFormOf(named, spec), (field) => originOf(rules, field));
    refuseIfAny(
      "bad-config",
      `The family ${named.name} cannot hold this model. Leave --family out to have one chosen:`,
      lost,
    );
    return named;
  }
  const matching = (among: readonly Family[]): Family | undefined =>
    matchingFamily(among, spec) ?? matchingFamily(among, inOtherForm(spec));
  const family = (declared.family && matching([declared.family])) ?? matching(families);
  if (family && family !== declared.family) {
    notices.push(`By its features, this model is of the family ${family.name}. --family names another.`);
  }
  return family;
}

/** For a source that came without them: the assets with a config.json and a generation config that have `tokenKeys`. */
export function withConfigs(
  assets: Assets,
  family: Family | undefined,
  spec: ModelSpec,
  weights: Checkpoint["weights"],
  tokenKeys: Config,
  generation: Config = {},
): Assets {
  const dtype = [...weights].find(([{ role }]) => role === "attention_norm")?.[1].dtype ?? "fp32";
  const config = family && huggingFaceConfig(family, inFormOf(family, spec), dtype, tokenKeys);
  const ids = Object.entries(tokenKeys).filter(([key]) => key.endsWith("_token_id"));
  return new Map([
    ...(config ? [[CONFIG_FILE, formatJson({ ...config, ...tokenKeys })] as const] : []),
    [GENERATION_FILE, formatJson({ ...Object.fromEntries(ids), ...generation })],
    ...assets,
  ]);
}
