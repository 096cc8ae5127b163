// `peft:` in Megatron-Bridge's run_config.yaml. Every key is read, has no effect on a trained adapter, or is refused.
import { roundUp } from "../../base/collections.js";
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, isCount } from "../../base/values.js";
import type { ModelSpec } from "../../model/spec.js";
import { isSet } from "../lora.js";
import { parseRunConfig, parseYaml, RUN_CONFIG } from "./args.js";

export interface BridgeConfig {
  readonly alpha: number;
  rankOf(isExpert: boolean, isFc1: boolean): number;
  /** The ranks that a module was split over. */
  shardsOf(isExpert: boolean): number;
  /** Where the model that was trained is another than the base. */
  readonly misfits: readonly string[];
}

const CLASSES = ["megatron.bridge.peft.lora.LoRA", "megatron.bridge.peft.canonical_lora.CanonicalLoRA"];
const READ = ["_target_", "dim", "alpha", "normalize_moe_lora"];
const INERT = [
  ...["dropout", "dropout_position", "lora_A_init_method", "lora_B_init_method", "lora_dtype"],
  ...["a2a_experimental", "sequence_parallel_input_regather"],
  // The tensors show these: which modules have an adapter, and which factors the experts share.
  ...["target_modules", "exclude_modules", "canonical_mapping", "params_to_save"],
  ...["share_expert_adapters", "experts_shared_outer_loras"],
];

/** What shapes do not show: the depth, and the order of the rows of linear_qkv. */
const SIZES = { num_layers: "layers", num_attention_heads: "heads", num_query_groups: "kv_heads" } as const;

export async function readBridgeConfig(text: string, label: string, spec: ModelSpec): Promise<BridgeConfig> {
  const document = await parseYaml(text, RUN_CONFIG);
  const peft = isConfig(document) ? document.peft : undefined;
  if (!isConfig(peft)) {
    throw new ShardsmithError(
      "unknown-format",
      `--lora ${label} is not an adapter: its ${RUN_CONFIG} has no \`peft\` map.`,
    );
  }
  refuseIfAny("unsupported", `${label} is a kind of adapter that is not merged:`, variantsIn(peft));

  const model = await parseRunConfig(text, RUN_CONFIG);
  const { dim, alpha, normalize_moe_lora: normalizes } = peft;
  const tp = model.tensor_model_parallel_size ?? 1;
  const etp = model.expert_tensor_parallel_size ?? tp;
  const counts = {
    "peft.dim": dim,
    "model.tensor_model_parallel_size": tp,
    "model.expert_tensor_parallel_size": etp,
  };
  refuseIfAny("bad-config", `${RUN_CONFIG} of ${label} cannot be used:`, [
    ...Object.entries(counts)
      .filter(([, value]) => !(isCount(value) && value > 0))
      .map(
        ([key, value]) => `${key} is ${JSON.stringify(value ?? null)}, but must be a positive whole number.`,
      ),
    ...(typeof alpha === "number" && Number.isFinite(Math.fround(alpha))
      ? []
      : [`peft.alpha is ${JSON.stringify(alpha ?? null)}, but must be a number.`]),
  ]);
  return {
    alpha: Number(alpha),
    rankOf: (isExpert, isFc1) =>
      isExpert && normalizes ? roundUp(Number(dim) / spec.top_k, isFc1 ? Number(etp) : 1) : Number(dim),
    shardsOf: (isExpert) => Number(isExpert ? etp : tp),
    misfits: Object.entries(SIZES)
      .filter(([key, field]) => (model[key] ?? spec[field]) !== spec[field])
      .map(([key, field]) => `${RUN_CONFIG} has ${key} ${model[key]}, but the model has ${spec[field]}.`),
  };
}

function variantsIn(peft: Config): string[] {
  if (!CLASSES.includes(String(peft._target_)))
    return [`peft._target_ is ${peft._target_ ?? "absent"}. Only LoRA and CanonicalLoRA are merged.`];
  return Object.keys(peft)
    .filter((key) => !READ.includes(key) && !INERT.includes(key) && isSet(peft[key]))
    .map((key) => `peft.${key} is set, which is not known.`);
}
