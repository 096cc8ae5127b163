// What the two Megatron formats have in common when they are read.
import { present, ShardsmithError } from "../../base/errors.js";
import { type Config, isCount } from "../../base/values.js";
import type { Pickled } from "../../containers/pickle/values.js";
import type { Layout } from "../../layout/grid.js";
import type { TensorHeader } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import type { StoredPart } from "../format.js";
import type { Ledger } from "../ledger.js";
import { isEmbedding } from "./dialect.js";
import type { Rank } from "./ranks.js";
import type { StoredFile } from "./stored.js";

export interface MegatronStorage {
  /** The state that is not sharded, `args` among it. */
  readonly common: Pickled;
  /** The weights' names on the first rank, which tell the kind of model. */
  readonly names: readonly string[];
  /** Finds the tensors. Whatever is not a weight goes to the ledger. */
  open(args: Config, ledger: Ledger): Promise<StoredModel>;
}

export interface StoredModel {
  readonly layout: Layout;
  /** The embedding's rows over all ranks, padding included. */
  readonly vocabularyRows: number;
  readonly files: readonly StoredFile[];
  parts(spec: ModelSpec): MegatronPart[];
}

export interface MegatronPart extends StoredPart {
  /** In format `torch`. */
  readonly rank?: Rank;
}

export function layoutFromArgs(args: Config, fallback: Partial<Layout> = {}): Layout {
  const size = (key: string): number | undefined => {
    const value = args[key];
    return isCount(value) && value > 0 && value <= 2 ** 16 ? value : undefined;
  };
  const tp = size("tensor_model_parallel_size") ?? fallback.tp ?? 1;
  return {
    tp,
    pp: size("pipeline_model_parallel_size") ?? fallback.pp ?? 1,
    vpp: size("virtual_pipeline_model_parallel_size") ?? 1,
    ep: size("expert_model_parallel_size") ?? fallback.ep ?? 1,
    etp: size("expert_tensor_parallel_size") ?? tp,
    firstStageLayers: size("decoder_first_pipeline_num_layers"),
    lastStageLayers: size("decoder_last_pipeline_num_layers"),
  };
}

const EMBEDDING = "embedding.word_embeddings.weight";

export function embeddingRows(tensors: readonly TensorHeader[], where: string): number {
  const embedding = tensors.find(({ name }) => isEmbedding(name));
  if (embedding?.shape.length === 2) return present(embedding.shape[0]);
  throw new ShardsmithError(
    "tensor-mismatch",
    `${where}: ${EMBEDDING} is missing or is no matrix. Only checkpoints of Megatron's GPT models can be read.`,
  );
}

/** The mapping's variables. Those that the stored names show only choose names for messages. */
export function variablesFrom(tensors: readonly TensorHeader[], args: Config, dist: boolean): Config {
  const some = (pattern: RegExp): boolean => tensors.some(({ name }) => pattern.test(name));
  return {
    checkpoint_version: args.checkpoint_version ?? null,
    moe_permuted_weights: Boolean(args.moe_permuted_weights),
    dist,
    te: dist ? args.transformer_impl !== "local" : some(/\.layer_norm_weight$/),
    expert_form: some(/\.local_experts\./)
      ? "sequential"
      : some(/experts\.linear_fc\d\.weight$/)
        ? "single"
        : "grouped",
  };
}
