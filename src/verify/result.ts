// What `verify` finds. It is the JSON document too, where a figure that is not finite becomes null.
import type { Profile } from "../base/profile.js";
import type { CheckpointSummary } from "../convert/summary.js";
import type { Stack } from "../model/stacks.js";

/** A check that did not run is null. */
export interface Verification {
  readonly ok: boolean;
  readonly a: CheckpointSummary & { readonly path: string };
  readonly b: Verification["a"] | null;
  /** `cpu` with its instruction set, or `cuda` with the GPU's name. */
  readonly device: { readonly kind: "cpu" | "cuda"; readonly name: string };
  /** These two are for a checkpoint that is verified alone. */
  readonly manifest: ManifestCheck | null;
  readonly completeness: CompletenessCheck | null;
  readonly config: ConfigCheck | null;
  readonly weights: WeightCheck | null;
  readonly execution: ExecutionCheck | null;
  /** For a side that is an ONNX graph. */
  readonly graph: GraphCheck | null;
  readonly reference: ReferenceCheck | null;
  readonly bleu: BleuCheck | null;
  readonly experts: ExpertLoad | null;
  readonly firstDivergence: Divergence | null;
  readonly notices: readonly string[];
  /** With the option `profile`. */
  readonly profile?: Profile | undefined;
}

/** Of a checkpoint alone. If it no longer opens, only its path is known. */
export interface LoneVerification extends Omit<Verification, "a"> {
  readonly a: Partial<CheckpointSummary> & { readonly path: string };
}

/** Where in a model something was found. */
export interface Place {
  /** From 0 in its stack. Null outside the layers. */
  readonly layer: number | null;
  /** Only for an encoder-decoder. */
  readonly stack?: Stack;
}

export interface ManifestCheck {
  readonly ok: boolean;
  /** Of the shardsmith that wrote the files. */
  readonly version: string;
  /** What the manifest lists. */
  readonly files: number;
  readonly bytes: number;
  readonly differences: readonly FileDifference[];
  /** Only reported. A folder ends in `/`. */
  readonly unlisted: readonly string[];
}

export interface FileDifference {
  readonly file: string;
  readonly kind: "missing" | "truncated" | "changed";
  readonly detail: string;
}

export interface CompletenessCheck {
  readonly ok: boolean;
  /** The zip members that were held against their own CRC-32. */
  readonly members: number;
  readonly problems: readonly string[];
}

export interface ConfigCheck {
  readonly ok: boolean;
  readonly differences: readonly ConfigDifference[];
}

/** Its place is the first layer that it bears on. */
export interface ConfigDifference extends Place {
  /** A field of `inspect`'s `model`, or `tokenizer`, `special_tokens` or `chat_template`. */
  readonly field: string;
  /** False if it is only reported. */
  readonly fails: boolean;
  readonly detail: string;
}

export interface WeightCheck {
  readonly ok: boolean;
  /** Logical tensors: all, those with equal values, and those within the rounding of a cast or of a quantization. Of one model alone, `exact` are those that pass. */
  readonly tensors: number;
  readonly exact: number;
  readonly rounded: number;
  /** Those that GPTQ or AWQ moved further. Then the execution decides. */
  readonly moved: number;
  readonly differences: readonly WeightDifference[];
}

export interface WeightDifference extends Place {
  /** By role, such as `layers.3.experts.7.gate.weight`. */
  readonly tensor: string;
  readonly detail: string;
  readonly cause: Cause | null;
}

/** More may be added. */
export type Cause =
  | "halves swapped"
  | "experts permuted"
  | "layers permuted"
  | "tensors swapped"
  | "blocks permuted"
  | "rows permuted"
  | "transposed"
  | "rounded"
  | "not finite"
  | "missing"
  | "copies differ";

/** How far two sets of activations or logits lie apart. */
export interface Figures {
  readonly maxAbsError: number;
  /** The squared error over the squared values. */
  readonly nmse: number;
  /** Between the softmaxes of a token's values, in nats, as a mean over the tokens. */
  readonly kl: number;
  /** The share of tokens whose largest value is in the same place. */
  readonly top1: number;
}

export interface StepCheck extends Figures, Place {
  readonly op: string;
  readonly ok: boolean;
}

/** A layer's worst step, and its output when each model runs on its own. */
export interface LayerCheck extends StepCheck {
  readonly layer: number;
  readonly endToEnd: Figures;
}

export interface ExecutionCheck {
  readonly ok: boolean;
  readonly input: "seeded" | "prompt" | "data";
  readonly tokens: number;
  /** `step` and `logits` are on `nmse`, and `kl` is on the logits. Where one is null, that figure is only reported. */
  readonly tolerance: { readonly step: number; readonly logits: number | null; readonly kl: number | null };
  /** In the order of the forward pass. Each step of B has A's input. */
  readonly steps: readonly StepCheck[];
  readonly layers: readonly LayerCheck[];
  readonly logits: Figures;
  /** Over all layers: the tokens that the two models, each on its own, sent to different experts. */
  readonly routingFlips: number;
}

/** The graph in its own engine, against our runtime on the graph's weights. */
export interface GraphCheck {
  readonly ok: boolean;
  readonly engine: string;
  readonly tokens: number;
  /** Each layer's cached keys and values, then the logits of the prefill and of the cached step. */
  readonly steps: readonly StepCheck[];
}

export interface ReferenceCheck extends Figures {
  readonly ok: boolean;
  readonly path: string;
  readonly tokens: number;
  /** The `nmse` of the median token. */
  readonly medianNmse: number;
  /** The figure that broke its limit, or else the main one; and that limit. */
  readonly measure: "maxAbsError" | "nmse" | "medianNmse" | "kl";
  readonly tolerance: number;
}

/** Corpus BLEU, from 0 to 100, of what the two models write for the lines of a file. */
export interface BleuCheck {
  readonly ok: boolean;
  readonly lines: number;
  /** Those for which both wrote the same text. */
  readonly identical: number;
  /** B's texts, with A's as the reference; and the least that it may be, if it is not only reported. */
  readonly score: number;
  readonly minimum: number | null;
  /** Each model's texts against the targets, if there are any. */
  readonly a: number | null;
  readonly b: number | null;
}

export interface ExpertLoad {
  readonly ep: number;
  /** The busiest EP rank's tokens over the balanced load, across the layers. */
  readonly overload: { readonly mean: number; readonly max: number };
  /** The share of the tokens' choices that found their expert full. */
  readonly dropped: number;
  readonly layers: readonly {
    readonly layer: number;
    readonly stack?: Stack;
    readonly tokensPerExpert: readonly number[];
    readonly unreached: readonly number[];
    readonly overload: number;
    readonly dropped: number;
  }[];
}

export interface Divergence extends Place {
  readonly check:
    | "manifest"
    | "completeness"
    | "config"
    | "weights"
    | "execution"
    | "graph"
    | "reference"
    | "bleu";
  /** Where that layer first differs, as far as each applies. */
  readonly field: string | null;
  readonly tensor: string | null;
  readonly op: string | null;
  readonly cause: Cause | null;
  readonly detail: string;
}
