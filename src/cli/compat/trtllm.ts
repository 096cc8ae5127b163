// TensorRT-LLM's convert_checkpoint.py, with the flags of the one for Llama.
import { inspect } from "../../convert/inspect.js";
import { type Given, modelNamed, type OldFlag, STEERS, SWITCH, TORCH_TYPES, type Tool } from "./tool.js";

const each = (names: string, flag: OldFlag): Tool["flags"] =>
  Object.fromEntries(names.split(" ").map((name) => [name, flag]));

export const TRTLLM: Tool = {
  names: ["trtllm", "tensorrt-llm", "tensorrt_llm", "convert_checkpoint"],
  title: "TensorRT-LLM's convert_checkpoint.py",
  flags: {
    "--model_dir": { required: true },
    ...each("--output_dir --tp_size --pp_size --moe_tp_size --moe_ep_size", {}),
    "--dtype": { choices: ["auto", ...Object.keys(TORCH_TYPES)] },
    "--weight_only_precision": { takes: "optional" },
    ...each(
      "--use_weight_only --use_fp8_rowwise --use_fp8 --use_nvfp4 --fp8_kv_cache --use_parallel_embedding",
      SWITCH,
    ),

    "--cp_size": { choices: ["1"], lacking: "context parallelism is not written" },
    "--embedding_sharding_dim": { choices: ["0"], lacking: "a parallel embedding is split by rows" },
    "--meta_ckpt_dir": { lacking: "Meta's own format is not read. Use the model's Hugging Face release" },
    "--quant_ckpt_path": { lacking: "GPTQ and QServe weights are not written" },
    ...each("--smoothquant -sq", {
      lacking: "SmoothQuant is not done. `convert --quantize fp8 --calibrate FILE` quantizes activations too",
    }),
    "--int8_kv_cache": { ...SWITCH, lacking: "the cache gets FP8 scales only" },
    "--use_qserve": { ...SWITCH, lacking: "QServe is not written" },
    "--use_meta_fp8_rowwise_recipe": {
      ...SWITCH,
      lacking: "that recipe is not built in. `convert --exclude` keeps modules in floats",
    },
    "--remove_duplicated_kv_heads": { ...SWITCH, lacking: "every KV head is kept" },
    "--save_config_only": { ...SWITCH, lacking: "the weights are always written" },

    ...each("--workers --log_level", STEERS),
    ...each("--load_by_shard --load_model_on_cpu", { ...SWITCH, ...STEERS }),
    "--use_embedding_sharing": { ...SWITCH, idle: "the engine shares a tied head by itself" },
    "--disable_weight_only_quant_plugin": { ...SWITCH, lacking: "that key of the config is not written" },
    ...each("--per_channel --per_token --per_group", { ...SWITCH, idle: "it is for SmoothQuant and GPTQ" }),
    ...each("--group_size --calib_dataset --calib_size --calib_max_seq_length", {
      idle: "it is for SmoothQuant and GPTQ",
    }),
    ...each(
      "--vocab_size --n_positions --n_layer --n_head --n_kv_head --n_embd --inter_size --multiple_of --ffn_dim_multiplier " +
        "--rms_norm_eps --hidden_act --rotary_base --moe_num_experts --moe_top_k --moe_renorm_mode",
      { idle: "beside --model_dir, the old tool too takes that from the model's config" },
    ),
  },
  async translate(given) {
    const isWeightOnly = given.has("--use_weight_only");
    if (isWeightOnly && (given.get("--weight_only_precision") ?? "int8") !== "int8")
      given.refuse(
        "--weight_only_precision",
        "only int8 is done as the old tool does it. `convert --quantize int4` writes groups, as W4A16_AWQ",
      );
    const source = modelNamed(given.get("--model_dir")) ?? "";
    const { dtype: stored, quantization, model } = await inspect(source);
    for (const [flag, scheme] of Object.entries({
      "--use_fp8": "fp8",
      "--fp8_kv_cache": "fp8",
      "--use_nvfp4": "nvfp4",
    })) {
      if (given.has(flag) && !quantization?.includes(flag === "--fp8_kv_cache" ? "fp" : scheme))
        given.refuse(
          flag,
          `the source has no such scales. \`convert --quantize ${scheme} --calibrate FILE\` makes them`,
        );
    }
    // `auto` keeps a 16-bit type, and makes FP32 into FP16. Here --dtype would decode a quantized source.
    const dtype = TORCH_TYPES[given.get("--dtype") ?? ""] ?? (stored === "fp32" ? "fp16" : undefined);
    if (
      quantization &&
      given.get("--dtype") !== undefined &&
      (TORCH_TYPES[given.get("--dtype") ?? ""] ?? stored) !== stored
    )
      given.refuse("--dtype", `a quantized source keeps its ${stored}`);
    const isRowwise = given.has("--use_fp8_rowwise") && !isWeightOnly && quantization !== "fp8-channel";
    if (isRowwise)
      given.notices.push("--use_fp8_rowwise writes no clamp_val, so activations are not cut off at 1200.");
    return {
      source,
      destination: given.get("--output_dir") ?? "tllm_checkpoint",
      options: {
        to: "trtllm",
        tp: given.get("--tp_size"),
        pp: given.get("--pp_size"),
        ...(model.experts > 0 && expertSizes(given)),
        dtype: !quantization && dtype,
        quantize: isWeightOnly ? "int8" : isRowwise && "fp8-channel",
        "parallel-embedding": given.has("--use_parallel_embedding"),
      },
    };
  },
};

/** -1 leaves a size to follow from the other. */
function expertSizes(given: Given): { ep: number | undefined; etp: number | undefined } {
  const [ep, etp] = ["--moe_ep_size", "--moe_tp_size"].map((flag) =>
    given.has(flag) && given.get(flag) !== "-1" ? Number(given.get(flag)) : undefined,
  );
  return { ep: ep ?? (etp && Number(given.get("--tp_size") ?? 1) / etp), etp };
}
