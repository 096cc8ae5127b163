// The encoder and the decoder of one model. A model that is a decoder alone has only the second.
import { range } from "../base/collections.js";
import type { ModelSpec } from "./spec.js";

export type Stack = "encoder" | "decoder";

export const hasEncoder = (spec: ModelSpec): boolean => spec.encoder_layers > 0;

export function stacksOf(spec: ModelSpec): Stack[] {
  return hasEncoder(spec) ? ["encoder", "decoder"] : ["decoder"];
}

export function stackOf(spec: ModelSpec, layer: number): Stack {
  return layer < spec.encoder_layers ? "encoder" : "decoder";
}

export function firstLayerOf(spec: ModelSpec, stack: Stack): number {
  return stack === "encoder" ? 0 : spec.encoder_layers;
}

/** By their numbers in the model. */
export function layersOf(spec: ModelSpec, stack: Stack): number[] {
  const count = stack === "encoder" ? spec.encoder_layers : spec.layers - spec.encoder_layers;
  return range(count, firstLayerOf(spec, stack));
}

/** As checkpoints and reports count: from 0 in each stack. */
export function numberInStack(spec: ModelSpec, layer: number): number {
  return layer - firstLayerOf(spec, stackOf(spec, layer));
}

const encoderSpecs = new WeakMap<ModelSpec, ModelSpec>();

/** The spec as one stack sees it: the encoder has its own sizes under the common names. */
export function stackSpec(spec: ModelSpec, stack: Stack): ModelSpec {
  if (stack === "decoder") return spec;
  const known = encoderSpecs.get(spec) ?? encoderSpec(spec);
  encoderSpecs.set(spec, known);
  return known;
}

export const layerSpec = (spec: ModelSpec, layer: number): ModelSpec => stackSpec(spec, stackOf(spec, layer));

function encoderSpec(spec: ModelSpec): ModelSpec {
  const { heads, encoder_heads, encoder_width } = spec;
  return {
    ...spec,
    vocab: spec.source_vocab,
    final_norm: spec.encoder_final_norm,
    heads: encoder_heads,
    kv_heads: (spec.kv_heads * encoder_heads) / heads,
    head_dim: (spec.head_dim * heads) / encoder_heads,
    attention_scale: spec.attention_scale * Math.sqrt(encoder_heads / heads),
    mlp_width: encoder_width || spec.mlp_width,
    expert_width: encoder_width || spec.expert_width,
  };
}
