// The files, inputs and outputs of an exported model, as optimum names them.
export const MODEL_FILE = "model.onnx";
export const DATA_FILE = "model.onnx_data";
export const PRODUCER = "shardsmith";

export const [TOKENS, MASK, POSITIONS, LOGITS] = ["input_ids", "attention_mask", "position_ids", "logits"];

export const CACHE_PARTS = ["key", "value"] as const;
export type CachePart = (typeof CACHE_PARTS)[number];

export const pastName = (layer: number | "*", part: CachePart): string => `past_key_values.${layer}.${part}`;
export const presentName = (layer: number, part: CachePart): string => `present.${layer}.${part}`;
