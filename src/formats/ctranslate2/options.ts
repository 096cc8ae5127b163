// Between the mapping's config and the options in model.bin, which repeats them in every block that they are for.
import { unique } from "../../base/collections.js";
import type { DType } from "../../base/dtype.js";
import { refuseIfAny } from "../../base/errors.js";
import { type Config, isConfig, sameValue, unwrapFloat, type Value } from "../../base/values.js";
import type { Option } from "../../containers/model-bin.js";
import { layerIs, type ModelSpec } from "../../model/spec.js";
import { layersOf, numberInStack, stacksOf } from "../../model/stacks.js";

/** A flag is stored as int8. */
type Types = Readonly<Record<string, DType | "flag">>;

const STACK_OPTIONS: Types = {
  ...{
    num_heads: "int16",
    pre_norm: "flag",
    activation: "int8",
    scale_embeddings: "fp32",
    scale_outputs: "fp32",
  },
  ...{
    embeddings_merge: "int8",
    multi_query_attention: "flag",
    alignment_layer: "int16",
    alignment_heads: "int16",
  },
  ...{
    alibi: "flag",
    alibi_use_positive_positions: "flag",
    scale_alibi: "flag",
    start_from_zero_embedding: "flag",
  },
  ...{ sliding_window: "int32", final_logit_softcapping: "fp32" },
};
const ATTENTION_OPTIONS: Types = {
  ...{
    head_dim: "int32",
    num_heads_kv: "int32",
    multi_query: "flag",
    queries_scale: "fp32",
    sliding_window: "int32",
  },
  ...{
    relative_attention_max_distance: "int32",
    rotary_dim: "int32",
    rotary_interleave: "flag",
    rotary_base: "fp32",
  },
  ...{ rotary_scaling_type: "int8", rotary_scaling_factor: "fp32" },
  ...{ rotary_low_freq_factor: "fp32", rotary_high_freq_factor: "fp32" },
  ...{ rotary_scaling_short_factor: "fp32", rotary_scaling_long_factor: "fp32" },
  ...{ original_max_position_embeddings: "int32", max_position_embeddings: "int32" },
};
const CROSS_OPTIONS = ["head_dim", "num_heads_kv", "queries_scale"];
const LOCAL_OPTIONS = ["sliding_window", "rotary_base", "rotary_scaling_type"];
const CENTRED = "layer_norm_use_residual";

export const isListOption = (name: string): boolean => /\/rotary_scaling_(short|long)_factor$/.test(name);

const mapOf = (value: Value | undefined): Config => (isConfig(value) ? value : {});

function filtered(options: Config, keeps: (key: string) => boolean): Config {
  return Object.fromEntries(Object.entries(options).filter(([key]) => keeps(key)));
}

/** `norms` are the scopes of all norms. */
export function spreadOptions(
  config: Config,
  spec: ModelSpec,
  norms: readonly string[],
): Map<string, Option> {
  const options = new Map<string, Option>();
  const put = (scope: string, values: Config, types: Types): void => {
    for (const [key, stated] of Object.entries(values)) {
      const [value, type] = [unwrapFloat(stated), types[key]];
      if (value == null || !type) continue;
      options.set(`${scope}/${key}`, {
        dtype: type === "flag" || typeof value === "boolean" ? "int8" : type,
        value: Array.isArray(value) ? value.map(Number) : Number(value),
      });
    }
  };
  const attention = mapOf(config.attention);
  for (const stack of stacksOf(spec)) {
    put(stack, mapOf(config[stack]), STACK_OPTIONS);
    for (const layer of layersOf(spec, stack)) {
      const scope = `${stack}/layer_${numberInStack(spec, layer)}`;
      put(
        `${scope}/self_attention`,
        { ...attention, ...(layerIs("windowed", spec, layer) && mapOf(config.local)) },
        ATTENTION_OPTIONS,
      );
      if (stack === "decoder" && spec.encoder_layers > 0)
        put(
          `${scope}/attention`,
          filtered(attention, (key) => CROSS_OPTIONS.includes(key)),
          ATTENTION_OPTIONS,
        );
    }
  }
  if (config[CENTRED]) for (const scope of norms) put(scope, { [CENTRED]: true }, { [CENTRED]: "flag" });
  return options;
}

/** `layers` and `norms` are scopes. Refuses options that are unknown, or that differ where the spec has one value. */
export function gatherOptions(
  options: ReadonlyMap<string, Option>,
  layers: readonly string[],
  norms: readonly string[],
): Config {
  const unread = new Set(options.keys());
  const take = (scope: string, types: Types): Config => {
    const entries = Object.entries(types).flatMap(([key, type]) => {
      const option = options.get(`${scope}/${key}`);
      unread.delete(`${scope}/${key}`);
      return option ? [[key, plainValue(option, type)] as const] : [];
    });
    return Object.fromEntries(entries);
  };
  const blocks = layers.map((layer) => take(`${layer}/self_attention`, ATTENTION_OPTIONS));
  const [full, local] = [false, true].map((wanted) =>
    blocks.find((block) => Boolean(block.sliding_window) === wanted),
  );
  const attention = full ?? local ?? {};
  const differing = layers.filter((layer, i) => {
    const block = mapOf(blocks[i]);
    const expected = block.sliding_window
      ? {
          ...filtered(attention, (key) => !LOCAL_OPTIONS.includes(key)),
          ...filtered(mapOf(local), (key) => LOCAL_OPTIONS.includes(key)),
        }
      : attention;
    const crosses = layer.startsWith("decoder") && layers.some((other) => other.startsWith("encoder"));
    const cross = crosses ? take(`${layer}/attention`, ATTENTION_OPTIONS) : undefined;
    return (
      !sameValue(block, expected) ||
      (cross &&
        !sameValue(
          cross,
          filtered(attention, (key) => CROSS_OPTIONS.includes(key)),
        ))
    );
  });
  const centred = unique(norms.map((scope) => take(scope, { [CENTRED]: "flag" })[CENTRED] ?? false));
  const [encoder, decoder] = [take("encoder", STACK_OPTIONS), take("decoder", STACK_OPTIONS)];
  refuseIfAny("unsupported", "This CTranslate2 model is not read. Convert the model that it was made from:", [
    ...[...unread].map((name) => `The option ${name} is not modelled.`),
    ...differing.map((layer) => `The attention of ${layer} has other options than that of the other layers.`),
    ...(centred.length > 1 ? [`Only some of the norms have ${CENTRED}.`] : []),
  ]);
  const windowed = blocks.map((block) => Boolean(block.sliding_window));
  return { encoder, decoder, attention, local: local ?? null, windowed, [CENTRED]: centred[0] ?? false };
}

function plainValue({ dtype, value }: Option, type: DType | "flag"): Value {
  if (typeof value !== "number") return value.map(beforeRounding);
  if (type === "flag" || (type === "fp32" && dtype === "int8")) return value !== 0;
  return dtype === "fp32" ? beforeRounding(value) : value;
}

/** The plainest number that rounds to this FP32 one: a short decimal, a square root or the inverse of one. */
function beforeRounding(value: number): number {
  const likely = [
    Number(value.toPrecision(5)),
    Math.sqrt(Math.round(value ** 2)),
    1 / Math.sqrt(Math.round(value ** -2)),
  ];
  return likely.find((number) => Math.fround(number) === value) ?? value;
}
