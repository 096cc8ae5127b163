// From model.bin's variables to the spec. The file records less than a spec holds, and the rest is chosen to fit.
import { type Config, sameValue, type Value } from "../../base/values.js";
import { applyOverrides, requireSpec } from "../../mapping/config.js";
import { matchingFamily } from "../../mapping/family.js";
import type { ConfigRules } from "../../mapping/mapping.js";
import { isRealField, SPEC_FIELDS } from "../../model/fields.js";
import type { ModelSpec } from "../../model/spec.js";
import { hasEncoder } from "../../model/stacks.js";
import type { Declared } from "../declared.js";
import type { ReadRequest } from "../format.js";
import { MODEL_FILE } from "./files.js";
import { holdsSinusoids, POSITIONS, type Variables } from "./shown.js";

/** fairseq's tables start two rows before the first position, and those rows are not exported. */
const FAIRSEQ_OFFSET = 2;

export async function readArchitecture(
  rules: ConfigRules,
  stored: Config,
  variables: Variables,
  { spec: declared, family }: Declared,
  { overrides, families, notices }: ReadRequest,
): Promise<ModelSpec> {
  const config = applyOverrides(
    rules,
    { ...stored, context_length: declared?.context },
    overrides,
    MODEL_FILE,
  );
  const stated = withDigitsOf(declared, requireSpec(rules, config, MODEL_FILE, notices));
  if (!hasEncoder(stated))
    return stated.tied && declared?.tied === false ? { ...stated, tied: false } : stated;

  const placed = await withPositions(stated, variables, declared?.position_offset ?? FAIRSEQ_OFFSET);
  // Equal matrices are stored once and a bias of zeros not at all, whether or not the model knew of that.
  const variants = [placed, { ...placed, head_bias: true }].flatMap((spec) => [
    spec,
    { ...spec, tied: false },
    { ...spec, tied: false, shared_embedding: false },
  ]);
  const fitting = (among: ReadRequest["families"]): ModelSpec | undefined =>
    variants.find((spec) => matchingFamily(among, spec));
  return (family && fitting([family])) ?? fitting(families) ?? placed;
}

async function withPositions(
  spec: ModelSpec,
  variables: Variables,
  position_offset: number,
): Promise<ModelSpec> {
  if (spec.positions !== "learned") return spec;
  const waves: ModelSpec = { ...spec, positions: "sinusoid", position_offset };
  for (const name of [POSITIONS, POSITIONS.replace("decoder", "encoder")])
    if (!(await holdsSinusoids(variables.get(name), waves))) return { ...spec, position_offset };
  return waves;
}

/** Options are FP32, and the config in hf/ has the digits that they lost. */
function withDigitsOf(declared: ModelSpec | undefined, spec: ModelSpec): ModelSpec {
  if (!declared) return spec;
  const rounded = (value: unknown): Value => [value].flat().map((number) => Math.fround(Number(number)));
  const fields = SPEC_FIELDS.filter((field) => isRealField(field) || field.endsWith("_factors"));
  const equal = fields.filter((field) => sameValue(rounded(spec[field]), rounded(declared[field])));
  return { ...spec, ...Object.fromEntries(equal.map((field) => [field, declared[field]])) };
}
