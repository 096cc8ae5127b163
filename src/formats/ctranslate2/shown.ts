// What the presence and the shapes of model.bin's tensors show of the model: the mapping's `shown`.
import { range } from "../../base/collections.js";
import { byteSize, isFloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { withBytes } from "../../io/files.js";
import { NUMBER_READERS } from "../../io/numbers.js";
import type { StoredTensor } from "../../layout/storage.js";
import { valueAt } from "../../mapping/config.js";
import { sinusoidSlack, sinusoids } from "../../model/positions.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Stack } from "../../model/stacks.js";
import { EMBEDDING, HEAD, SOURCE_EMBEDDING } from "./files.js";

/** By every name, aliases included. */
export type Variables = ReadonlyMap<string, StoredTensor>;

export const POSITIONS = "decoder/position_encodings/encodings";

export function layerScopes(variables: Variables, stack: Stack): string[] {
  const scopes: string[] = [];
  while (variables.has(`${stack}/layer_${scopes.length}/self_attention/linear_0/weight`))
    scopes.push(`${stack}/layer_${scopes.length}`);
  return scopes;
}

export function isAliased(variables: Variables, a: string, b: string): boolean {
  const [first, second] = [a, b].map((name) => variables.get(name)?.chunks[0]?.offset);
  return first !== undefined && first === second;
}

export function shownBy(variables: Variables, options: Config): Config {
  const size = (name: string, axis = 0): number | undefined => variables.get(name)?.shape[axis];
  const inLayer = (name: string): boolean => variables.has(`decoder/layer_0/${name}`);
  const encoder_layers = layerScopes(variables, "encoder").length;
  const [width, encoderWidth] = ["decoder", "encoder"].map((stack) =>
    size(`${stack}/layer_0/ffn/linear_0/weight`),
  );
  const relative_buckets = size("decoder/layer_0/self_attention/relative_attention_bias");
  const hasRope = Number(valueAt(options, "attention.rotary_dim") ?? -1) >= 0;
  const post_norms = inLayer("pre_feedforward_layer_norm/gamma");
  return {
    hidden: size(EMBEDDING, 1),
    vocab: size(EMBEDDING),
    source_vocab: size(SOURCE_EMBEDDING),
    layers: encoder_layers + layerScopes(variables, "decoder").length,
    encoder_layers,
    head_dim:
      Number(size("decoder/layer_0/self_attention/linear_1/weight", 1)) /
      Number(valueAt(options, "decoder.num_heads")),
    tied: isAliased(variables, HEAD, EMBEDDING),
    shared_embedding: isAliased(variables, SOURCE_EMBEDDING, EMBEDDING),
    head_bias: variables.has("decoder/projection/bias"),
    norm: inLayer(`${post_norms ? "input_layer_norm" : "self_attention/layer_norm"}/beta`) ? "layer" : "rms",
    post_norms,
    embedding_norm: variables.has("decoder/layernorm_embedding/gamma"),
    final_norm: variables.has("decoder/layer_norm/gamma"),
    encoder_final_norm: variables.has("encoder/layer_norm/gamma"),
    qkv_bias: inLayer("self_attention/linear_0/bias"),
    out_bias: inLayer("self_attention/linear_1/bias"),
    qk_norm: inLayer("self_attention/q_norm/gamma"),
    positions: hasRope ? "rope" : relative_buckets ? "relative" : "learned",
    position_rows: size(POSITIONS),
    relative_buckets,
    gated: inLayer("ffn/linear_0_noact/weight"),
    mlp_bias: inLayer("ffn/linear_1/bias"),
    mlp_width: width,
    encoder_width: encoderWidth === width ? 0 : encoderWidth,
  };
}

/** Nothing marks a table of sinusoids, so all of it is compared with those of `spec`. */
export async function holdsSinusoids(table: StoredTensor | undefined, spec: ModelSpec): Promise<boolean> {
  if (!table || !isFloatType(table.dtype) || table.shape.join() !== `${spec.context},${spec.hidden}`)
    return false;
  const [{ file, offset }, read, each] = [
    present(table.chunks[0]),
    present(NUMBER_READERS[table.dtype]),
    byteSize(table.dtype, 1),
  ];
  const slack = sinusoidSlack(spec.context) + { fp32: 0, fp16: 2 ** -11, bf16: 2 ** -8 }[table.dtype];
  return withBytes(file, async (source) => {
    for (const row of range(Math.ceil(spec.context / ROWS_AT_ONCE)).map((i) => i * ROWS_AT_ONCE)) {
      const expected = sinusoids(
        spec,
        spec.position_offset + row,
        Math.min(ROWS_AT_ONCE, spec.context - row),
      );
      const bytes = await source.read(offset + row * spec.hidden * each, expected.length * each);
      if (!expected.every((value, i) => Math.abs(read(bytes, i * each) - value) <= slack)) return false;
    }
    return true;
  });
}

const ROWS_AT_ONCE = 256;
