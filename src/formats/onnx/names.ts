// The files, inputs and outputs of an exported model, as optimum names them.
import type { ModelSpec } from "../../model/spec.js";
import { hasEncoder, numberInStack } from "../../model/stacks.js";

/** A decoder alone is one graph. An encoder-decoder has one for the source, the first step, and each later step. */
export const GRAPH_FILES = {
  whole: "model.onnx",
  encoder: "encoder_model.onnx",
  first: "decoder_model.onnx",
  later: "decoder_with_past_model.onnx",
} as const;
export type GraphKind = keyof typeof GRAPH_FILES;

export const graphKinds = (spec: ModelSpec): GraphKind[] =>
  hasEncoder(spec) ? ["encoder", "first", "later"] : ["whole"];

/** All graphs share it. */
export const DATA_FILE = "model.onnx_data";
export const PRODUCER = "shardsmith";

export const [TOKENS, MASK, POSITIONS, LOGITS] = ["input_ids", "attention_mask", "position_ids", "logits"];
export const [ENCODER_OUTPUT, SOURCE, SOURCE_MASK] = [
  "last_hidden_state",
  "encoder_hidden_states",
  "encoder_attention_mask",
];

export const CACHE_PARTS = ["key", "value"] as const;
export type CachePart = (typeof CACHE_PARTS)[number];

export const [PAST, PRESENT] = ["past_key_values", "present"];

/** Follows `PAST` or `PRESENT`. `of` is the stack whose tokens the keys or values are of. */
export function cacheSuffix(
  spec: ModelSpec,
  layer: number,
  part: CachePart,
  of: "encoder" | "decoder" = "decoder",
): string {
  return `.${numberInStack(spec, layer)}${hasEncoder(spec) ? `.${of}` : ""}.${part}`;
}
