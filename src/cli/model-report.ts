// A spec as `inspect` shows it.
import { plural } from "../base/text.js";
import { describeField } from "../model/fields.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder } from "../model/stacks.js";

/** A label and the phrases that hold. */
type Row = [label: string, ...phrases: (string | false)[]];

const brief = (value: number): number => Number(value.toPrecision(6));

const layers = (s: ModelSpec): Row => [
  "layers",
  `${hasEncoder(s) ? `${s.encoder_layers} in the encoder and ${s.layers - s.encoder_layers} in the decoder` : s.layers}, hidden size ${s.hidden}, ${s.norm} norm with epsilon ${s.norm_epsilon}`,
  s.zero_centred && "zero-centred",
  s.norm_after && "post-norm",
  s.post_norms && "norms after attention and MLP too",
  s.mtp_layers > 0 && `${s.mtp_layers} more for multi-token prediction`,
];

const attention = (s: ModelSpec): Row => [
  "attention",
  `${s.heads} heads of ${s.head_dim}`,
  s.latent_attention
    ? `values of ${s.value_dim}, latent of ${s.kv_rank} for K and V`
    : `${s.kv_heads} for K and V`,
  s.q_rank > 0 && `of ${s.q_rank} for Q`,
  s.window > 0 &&
    `window ${s.window}${s.windowed.includes(false) ? ` on ${plural(s.windowed.filter(Boolean).length, "layer")}` : ""}`,
  s.qk_norm && `Q and K norms${s.qk_norm_across_heads ? " across heads" : ""}`,
  s.sinks && "sinks",
  brief(s.attention_scale) !== brief(s.head_dim ** -0.5) && `scores times ${brief(s.attention_scale)}`,
];

const positions = (s: ModelSpec): Row => [
  "positions",
  `${s.context}, ${s.positions === "rope" ? `RoPE with base ${s.rope_base}` : s.positions}`,
  s.rope_scaling !== "none" && `${s.rope_scaling} scaling${s.rope_factor ? ` by ${s.rope_factor}` : ""}`,
  s.rope_local_base > 0 && `base ${s.rope_local_base} under a window`,
  s.rope_dim > 0 && s.rope_dim < s.head_dim && `on ${s.rope_dim} of ${s.head_dim} dimensions`,
  s.rope_interleaved && "interleaved",
  s.relative_buckets > 0 && `${s.relative_buckets} buckets up to a distance of ${s.relative_distance}`,
];

const activation = (s: ModelSpec): string =>
  `${s.gated ? "gated " : ""}${s.activation}${s.glu_limit ? ` clamped at ${s.glu_limit}` : ""}`;

const experts = (s: ModelSpec): Row => [
  "experts",
  `${s.experts} of width ${s.expert_width}, top ${s.top_k}`,
  s.mlp_width > 0 ? `in ${sparseLayers(s)}` : activation(s),
  s.shared_width > 0 && `a ${s.shared_gate ? "gated " : ""}shared one of width ${s.shared_width}`,
];

function sparseLayers({ sparse }: ModelSpec): string {
  const first = sparse.indexOf(true);
  return sparse.includes(false, first) ? describeField(sparse) : `layers from ${first}`;
}

const routing = (s: ModelSpec): Row => [
  "routing",
  s.router_score,
  s.choice_bias && "with a bias for the choice",
  s.top_groups > 0 && `from ${s.top_groups} of ${s.expert_groups} groups`,
  s.renormalize && "renormalized",
  s.routing_scale !== 1 && `times ${s.routing_scale}`,
  s.capacity_rule !== "none" && `capacity by ${s.capacity_rule}${s.capacity > 0 ? ` of ${s.capacity}` : ""}`,
];

export function describeModel(s: ModelSpec): [string, string][] {
  const mlp: Row = ["MLP", `width ${s.mlp_width}`, activation(s)];
  const vocabulary: Row = [
    "vocabulary",
    `${s.vocab}, ${s.tied ? "tied" : "untied"}`,
    hasEncoder(s) && (s.shared_embedding ? "shared with the encoder" : `${s.source_vocab} in the source`),
    s.embedding_scale !== 1 && `embeddings times ${brief(s.embedding_scale)}`,
  ];
  return [
    layers(s),
    attention(s),
    positions(s),
    ...(s.mlp_width > 0 ? [mlp] : []),
    ...(s.experts > 0 ? [experts(s), routing(s)] : []),
    vocabulary,
  ].map(([label, ...phrases]) => [label, phrases.filter(Boolean).join(", ")]);
}
