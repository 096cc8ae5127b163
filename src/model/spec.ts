// The logical model: everything that decides which tensors exist and what the forward pass computes.

export interface ModelSpec {
  /** Of both stacks together. They are numbered through, the encoder's first. */
  readonly layers: number;
  /** 0 for a model that is a decoder alone. Otherwise the other fields are of both stacks, unless one says not. */
  readonly encoder_layers: number;
  /** Multi-token prediction: further layers, numbered after the others, each of which looks one more token ahead. */
  readonly mtp_layers: number;
  readonly hidden: number;
  /** Real tokens, without padding. */
  readonly vocab: number;
  readonly source_vocab: number;
  readonly context: number;
  /** The output head is the embedding. */
  readonly tied: boolean;
  /** The encoder's embedding is the decoder's. */
  readonly shared_embedding: boolean;
  /** Multiplies the embedding's rows as they are looked up. */
  readonly embedding_scale: number;
  /** Multiplies the input of the output head. */
  readonly head_scale: number;
  readonly head_bias: boolean;

  readonly norm: "rms" | "layer";
  readonly norm_epsilon: number;
  /** Every norm multiplies by its weight plus 1. */
  readonly zero_centred: boolean;
  /** Attention and the MLP each have a second norm, on their output. */
  readonly post_norms: boolean;
  /** Post-norm: a layer's norms follow the residual sums, and do not start the branches. */
  readonly norm_after: boolean;
  /** A norm follows the embeddings, and one the last layer of each stack. */
  readonly embedding_norm: boolean;
  readonly final_norm: boolean;
  readonly encoder_final_norm: boolean;

  readonly heads: number;
  readonly kv_heads: number;
  /** They are as wide together as the decoder's. */
  readonly encoder_heads: number;
  /** Of queries and keys. */
  readonly head_dim: number;
  /** MLA: keys and values are expanded from a latent, and so are queries unless their rank is 0. */
  readonly latent_attention: boolean;
  readonly q_rank: number;
  readonly kv_rank: number;
  readonly value_dim: number;
  readonly latent_norm_epsilon: number;
  readonly qkv_bias: boolean;
  readonly out_bias: boolean;
  /** A norm over each head of Q and K, or over their latents. */
  readonly qk_norm: boolean;
  /** One norm over all heads together. */
  readonly qk_norm_across_heads: boolean;
  /** Each head has a learned score that joins the softmax and has no value. */
  readonly sinks: boolean;
  /** For each layer, whether its attention has a sliding window. */
  readonly windowed: readonly boolean[];
  /** The keys that a query sees, its own included. */
  readonly window: number;

  /** `sinusoid` is a table of fairseq's fixed waves. `relative` is T5's bias on the scores. */
  readonly positions: "rope" | "learned" | "sinusoid" | "relative";
  /** A table's rows before that of the first token. Under sinusoids, the last is also the padding token's id. */
  readonly position_offset: number;
  /** Distances fall into this many buckets, of which the last begins before `relative_distance`. */
  readonly relative_buckets: number;
  readonly relative_distance: number;
  /** How much of a head is rotated: its start, or its end under latent attention. */
  readonly rope_dim: number;
  /** Pairs are neighbours, and not half of `rope_dim` apart. */
  readonly rope_interleaved: boolean;
  readonly rope_base: number;
  /** Unless it is 0, layers with a window have this base, and no scaling. */
  readonly rope_local_base: number;
  readonly rope_scaling: "none" | "linear" | "dynamic" | "llama3" | "yarn" | "longrope";
  readonly rope_factor: number;
  readonly rope_original_context: number;
  readonly rope_low_frequency_factor: number;
  readonly rope_high_frequency_factor: number;
  readonly rope_beta_fast: number;
  readonly rope_beta_slow: number;
  /** YaRN rounds the ends of its ramp to whole dimensions. */
  readonly rope_truncate: boolean;
  /** LongRoPE divides each frequency by one of these: the first within the original context, the second beyond. */
  readonly rope_short_factors: readonly number[];
  readonly rope_long_factors: readonly number[];
  /** YaRN and LongRoPE multiply cosines and sines by this. */
  readonly rope_attention_factor: number;
  /** Multiplies the scores before the softmax. */
  readonly attention_scale: number;

  /** `quick_gelu` is x · sigmoid(1.702 x). */
  readonly activation: "silu" | "gelu" | "gelu_tanh" | "quick_gelu" | "relu";
  readonly gated: boolean;
  /** Unless it is 0, the gate is cut off above this, and the other branch on both sides. */
  readonly glu_limit: number;
  /** Added to the branch that is not activated. */
  readonly glu_offset: number;
  readonly mlp_bias: boolean;
  readonly mlp_width: number;

  /** For each layer, whether experts replace its MLP. */
  readonly sparse: readonly boolean[];
  readonly experts: number;
  readonly expert_width: number;
  readonly top_k: number;
  readonly router_bias: boolean;
  readonly router_score: "softmax" | "sigmoid";
  /** A bias on the scores that counts in choosing the experts, and not in weighing them. */
  readonly choice_bias: boolean;
  /** Experts are chosen from the best `top_groups` groups, each rated by its best `group_rating` experts. */
  readonly expert_groups: number;
  readonly top_groups: number;
  readonly group_rating: number;
  /** The chosen experts' weights are scaled to sum to 1, which with softmax equals a softmax after top-k. */
  readonly renormalize: boolean;
  /** Multiplies those weights last. */
  readonly routing_scale: number;
  /** Of an MLP that every token passes through beside its experts, or 0. */
  readonly shared_width: number;
  /** Its output is multiplied by the sigmoid of a learned score. */
  readonly shared_gate: boolean;
  /**
   * How many tokens an expert takes before it drops the rest: `capacity` of each sequence or of each batch, the
   * `fraction` that `capacity` is of a batch, or `top_k` times a `balanced` share of a batch.
   */
  readonly capacity_rule: "none" | "sequence" | "batch" | "fraction" | "balanced";
  readonly capacity: number;
  /** Tokens claim their places by their highest score, and not in their order. */
  readonly priority_routing: boolean;
  readonly renormalize_after_dropping: boolean;
  /** GShard may draw the second expert, or whether it is used, at random. The runtime always takes the second best. */
  readonly second_expert: "all" | "sampling" | "random";
  /** Of the encoder's MLPs and experts, or 0 if they are as wide as the decoder's. */
  readonly encoder_width: number;
}

export type SpecField = keyof ModelSpec;

/** Those for multi-token prediction included. */
export function allLayers(spec: ModelSpec): number {
  return spec.layers + spec.mtp_layers;
}

/** A layer for multi-token prediction is of the last layer's kind. */
export function layerIs(kind: "sparse" | "windowed", spec: ModelSpec, layer: number): boolean {
  return spec[kind][Math.min(layer, spec.layers - 1)] === true;
}

/** The width of one cached head. */
export function cachedDim(spec: ModelSpec, part: "key" | "value"): number {
  return part === "value" && spec.latent_attention ? spec.value_dim : spec.head_dim;
}
