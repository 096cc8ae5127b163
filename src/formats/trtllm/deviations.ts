// The two settings that TensorRT-LLM's config cannot hold, and that are converted all the same.
import type { Mapping } from "../../mapping/mapping.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Deviation } from "../format.js";

/** The epsilon that the model class gives the norms of Q and K, if that is not the model's. */
export function fixedEpsilon(
  { constants: { qk_norm_epsilon: fixed } }: Mapping,
  spec: ModelSpec,
): number | undefined {
  return spec.qk_norm && typeof fixed === "number" && fixed !== spec.norm_epsilon ? fixed : undefined;
}

export function deviationsOf(mapping: Mapping, spec: ModelSpec): Deviation[] {
  const fixed = fixedEpsilon(mapping, spec);
  if (fixed === undefined) return [];
  const detail =
    `TensorRT-LLM fixes the epsilon of the Q and K norms at ${fixed.toExponential()}, ` +
    `and this model's is ${spec.norm_epsilon.toExponential()}, so its logits differ a little.`;
  return [{ field: "norm_epsilon", detail }];
}

/** The window is no deviation of our runtime, which honours it, so this is a notice and the logits are held to it. */
export function windowNotices({ window, windowed, context }: ModelSpec): string[] {
  if (window === 0) return [];
  const sizes = windowed.includes(false) ? windowed.map((has) => (has ? window : context)) : [window];
  return [
    "TensorRT-LLM does not read the sliding window in config.json. To restore it, run the engine with " +
      `--max_attention_window_size ${sizes.join(" ")} (max_attention_window in KvCacheConfig).`,
  ];
}

/** Where some revisions of TensorRT-LLM compute another model than their config describes. Our runtime does not follow them. */
export function faultNotices(spec: ModelSpec, tp: number): string[] {
  const heads = spec.heads / tp;
  return [
    spec.rope_local_base > 0 &&
      spec.rope_scaling !== "none" &&
      "Releases of TensorRT-LLM without its pull request 9961 (December 2025) also scale RoPE in the layers with " +
        "a window, which gives wrong output for this model. Use one that has it, or write --to hf.",
    spec.qk_norm &&
      heads > 1 &&
      heads === Math.ceil(spec.kv_heads / tp) &&
      "Some releases of TensorRT-LLM mix the heads up in the Q and K norms when there are as many KV heads as heads. " +
        "Compare the engine's output with `shardsmith generate`, or write --to hf.",
  ].filter((notice) => notice !== false);
}
