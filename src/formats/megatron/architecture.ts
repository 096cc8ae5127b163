// Settles a Megatron checkpoint's spec and family. Its own args win; the assets fill in and are checked against them.
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { type Config, isCount } from "../../base/values.js";
import { obstacles, originOf, readSpec, requireSpec, writeConfig } from "../../mapping/config.js";
import { declaredFamily, matchingFamily, normalizeConfig, textConfig } from "../../mapping/family.js";
import type { Family } from "../../mapping/load.js";
import { describeField, type ModelSpec, specDifferences } from "../../model/spec.js";
import { type Assets, assetJson, CONFIG_FILE } from "../assets.js";
import type { ReadRequest } from "../format.js";
import type { StoredArgs } from "./args.js";
import { realVocabulary } from "./vocabulary.js";

/** What the assets' config says, as far as it can be understood. */
interface Declared {
  readonly family?: Family | undefined;
  readonly spec?: ModelSpec | undefined;
  readonly vocab?: number | undefined;
}

/** `args` has `--set` applied. `rows` is the stored height of the embedding. */
export async function settleArchitecture(
  args: StoredArgs,
  rows: number,
  assets: Assets,
  request: ReadRequest,
): Promise<{ spec: ModelSpec; family: Family | undefined; mayBePadded: boolean }> {
  const { overrides, notices } = request;
  const declared = await readDeclared(assets, request);
  const values = completed(args, declared, notices);
  const evidence = { args: values, rows, assets, configured: declared.vocab, assetsAreOwn: !request.assets };
  const known = overrides.vocab_size ?? (await realVocabulary(evidence, notices));
  const vocab_size = known ?? rows;
  const spec = requireSpec(args.rules, { ...values, vocab_size }, args.label, notices);
  if (spec.vocab > rows) {
    throw new ShardsmithError(
      "tensor-mismatch",
      `vocab_size is ${spec.vocab}, but the stored embedding has only ${rows} rows. --set vocab_size=N overrides it.`,
    );
  }

  const conflicts = (declared.spec ? specDifferences(spec, declared.spec) : []).map(
    ({ field, left, right }) => `${field} is ${describeField(left)}, not ${describeField(right)}`,
  );
  if (conflicts.length > 0) {
    notices.push(
      `The assets' ${CONFIG_FILE} disagrees with the checkpoint, which wins: ${conflicts.join("; ")}.`,
    );
  }
  return { spec, family: chooseFamily(spec, declared, args, request), mayBePadded: known === undefined };
}

async function readDeclared(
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

export function statesArchitecture(args: Config): boolean {
  return args.hidden_size !== undefined;
}

function completed({ values, rules }: StoredArgs, { spec }: Declared, notices: string[]): Config {
  if (!statesArchitecture(values)) {
    if (!spec) {
      throw new ShardsmithError(
        "bad-config",
        "The checkpoint stores neither args nor a run_config.yaml. Pass --assets with the model's Hugging Face " +
          "config, or give Megatron's args with --set (num_layers, hidden_size, num_attention_heads and so on).",
      );
    }
    refuseIfAny(
      "bad-config",
      `Megatron cannot have stored the model of this ${CONFIG_FILE}:`,
      obstacles(rules, spec),
    );
    notices.push(
      `The checkpoint stores no args, so the architecture is taken from the assets' ${CONFIG_FILE}.`,
    );
    return { ...writeConfig(rules, spec), ...values };
  }
  // Megatron-Bridge records only the length that it trained at, which does not limit a RoPE model.
  const knowsLonger =
    values.max_position_embeddings == null &&
    spec?.positions === "rope" &&
    spec.context > Number(values.seq_length);
  return knowsLonger ? { ...values, max_position_embeddings: spec.context } : values;
}

function chooseFamily(
  spec: ModelSpec,
  declared: Declared,
  args: StoredArgs,
  request: ReadRequest,
): Family | undefined {
  const { family: named, families, notices } = request;
  if (named) {
    const lost = obstacles(named.config, spec, (field) => originOf(args.rules, field));
    refuseIfAny(
      "bad-config",
      `The family ${named.name} cannot hold this model. Leave --family out to have one chosen:`,
      lost,
    );
    return named;
  }
  const family = matchingFamily(declared.family ? [declared.family, ...families] : families, spec);
  if (family && family !== declared.family) {
    notices.push(`By its features, this model is of the family ${family.name}. --family names another.`);
  }
  return family;
}
