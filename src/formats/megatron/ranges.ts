// The ranges that ModelOpt's calibration leaves in a checkpoint, as `_amax` tensors beside each linear layer.
import { append } from "../../base/collections.js";
import { isFloatType } from "../../base/dtype.js";
import { type Matrix, planesOf } from "../../layout/matrix.js";
import { type Site, siteKey } from "../../quant/groups.js";
import type { StoredPart } from "../format.js";
import { unwrapped } from "./dialect.js";

/** Weights' ranges are not used. They are found again on the merged tensors, where no layout can affect them. */
const SITES: readonly (readonly [RegExp, readonly Site[]])[] = [
  [/linear_qkv\.input_quantizer/, ["attention.qkv"]],
  [/linear_(q|q_down|kv_down)_proj\.input_quantizer/, ["attention.qkv"]],
  [/linear_q_up_proj\.input_quantizer/, ["attention.q_up"]],
  [/linear_kv_up_proj\.input_quantizer/, ["attention.kv_up"]],
  [/linear_proj\.input_quantizer/, ["attention.out"]],
  [/mlp\.linear_fc1\.input_quantizer/, ["mlp.in"]],
  [/mlp\.linear_fc2\.input_quantizer/, ["mlp.down"]],
  [/mlp\.experts\..*linear_fc1\.input_quantizer/, ["experts.in"]],
  [/mlp\.experts\..*linear_fc2\.input_quantizer/, ["experts.down"]],
  [/shared_experts\.linear_fc1\.input_quantizer/, ["shared.in"]],
  [/shared_experts\.linear_fc2\.input_quantizer/, ["shared.down"]],
  [/k_bmm_quantizer/, ["key"]],
  [/v_bmm_quantizer/, ["value"]],
  [/linear_qkv\.output_quantizer/, ["key", "value"]],
];

export const isRange = (name: string): boolean =>
  /^decoder\.layers\..*_quantizer\._amax$/.test(unwrapped(name));

/** For each site, what every rank and expert recorded. */
export function rangesIn(parts: readonly StoredPart[]): Map<string, Matrix[]> {
  const ranges = new Map<string, Matrix[]>();
  for (const { site, tensors } of parts) {
    for (const tensor of tensors.filter(({ name }) => isRange(name))) {
      const [, sites = []] = SITES.find(([pattern]) => pattern.test(tensor.name)) ?? [];
      if (!isFloatType(tensor.dtype) || tensor.shape.includes(0)) continue;
      const local = /^decoder\.layers\.(\d+)\./.exec(unwrapped(tensor.name))?.[1];
      const layers = local === undefined ? site.layers : site.layers.slice(Number(local), Number(local) + 1);
      const values = planesOf(tensor, tensor.dtype, tensor.shape.length);
      for (const [i, value] of values.entries()) {
        const layer = layers[Math.floor((i * layers.length) / values.length)];
        for (const name of layer === undefined ? [] : sites)
          append(ranges, siteKey(Number(layer), name), value);
      }
    }
  }
  return ranges;
}
