// Megatron-LM's tools/checkpoint/convert.py, and the converter of Intel's fork for Gaudi.
import { join } from "node:path";
import { inspect } from "../../convert/inspect.js";
import { STEERS, SWITCH, type Tool } from "./tool.js";

const HF_LOADERS = ["llama_mistral", "llama2_hf", "llama2", "mixtral_hf"];
const LAYERS = ["local", "transformer_engine"];
const FROM_SOURCE = { idle: "the source's own files tell that" };
const CORE_ONLY =
  "only Megatron-Core's layout is written. Pass --saver core, and train without --use-legacy-models";

export const MEGATRON: Tool = {
  names: ["megatron", "megatron-lm", "convert"],
  title: "Megatron-LM's tools/checkpoint/convert.py",
  flags: {
    "--model-type": { choices: ["GPT"], lacking: "only GPT models are read" },
    "--loader": {
      choices: [...HF_LOADERS, "core", "mcore", "legacy", "megatron"],
      lacking: "what this loader does is not known. `shardsmith convert` detects a source's format",
    },
    "--saver": { choices: ["core", "mcore"], lacking: CORE_ONLY },
    "--load-dir": { required: true },
    "--save-dir": { required: true },
    "--target-tensor-parallel-size": {},
    "--target-pipeline-parallel-size": {},
    "--target-expert-parallel-size": {},
    "--saver-transformer-impl": { choices: LAYERS },
    "--bf16": SWITCH,
    "--fp16": SWITCH,
    "--true-vocab-size": {},
    "--vocab-file": {},
    "--checkpoint-type": {
      choices: ["hf"],
      lacking: "Meta's own format is not read. Use the model's Hugging Face release",
    },
    "--make-vocab-size-divisible-by": {
      choices: ["128"],
      lacking: "the vocabulary is padded to a multiple of 128 for each TP rank",
    },
    "--source-margs-file": {
      lacking: "the output's args follow from the model, and are not taken from a file",
    },
    "--load-capacity-bins": {
      ...SWITCH,
      lacking: "capacity bins travel in hf/, and are not put into the ranks' files",
    },
    "--model-size": FROM_SOURCE,
    "--tokenizer-model": FROM_SOURCE,
    "--position-embedding-type": FROM_SOURCE,
    "--loader-transformer-impl": { ...FROM_SOURCE, choices: LAYERS },
    "--megatron-path": { idle: "Megatron is not needed" },
    "--max-queue-size": STEERS,
    "--no-checking": { ...SWITCH, idle: "every tensor is always accounted for" },
  },
  async translate(given) {
    if (!given.has("--saver")) given.refuse("--saver", `it is legacy unless it is given, and ${CORE_ONLY}`);
    const [source = "", vocab] = [given.get("--load-dir"), given.get("--true-vocab-size")];
    const isHf = HF_LOADERS.includes(given.get("--loader") ?? "");
    const assets = isHf ? undefined : given.get("--vocab-file");
    const set = isHf || vocab === undefined ? undefined : { vocab_size: Number(vocab) };
    const { layout, model } = await inspect(source, { assets, set });
    if (isHf && vocab !== undefined && Number(vocab) !== model.vocab)
      given.refuse("--true-vocab-size", `all ${model.vocab} rows of a Hugging Face embedding are kept`);
    return {
      source,
      destination: given.get("--save-dir"),
      options: {
        to: "megatron-torch",
        // The old tool keeps the source's TP and PP, and not its EP.
        tp: given.get("--target-tensor-parallel-size") ?? layout.tp,
        pp: given.get("--target-pipeline-parallel-size") ?? layout.pp,
        ep: given.get("--target-expert-parallel-size"),
        "layer-impl": given.get("--saver-transformer-impl") === "local" && "local",
        experts: model.experts > 0 && "sequential",
        dtype: given.has("--bf16") ? "bf16" : given.has("--fp16") && "fp16",
        set: set && `vocab_size=${vocab}`,
        assets,
      },
    };
  },
};

export const GAUDI: Tool = {
  names: ["gaudi", "convert_mlm_to_hf_checkpoint"],
  title: "the Gaudi fork's convert_mlm_to_hf_checkpoint.py",
  flags: {
    "--load-path": { required: true },
    "--save-path": { required: true },
    "--ckpt-dir-name": {},
    "--target-params-dtype": { choices: ["bf16", "fp16", "fp32"] },
    "--max-shard-size": {},
    "--source-model-type": {
      choices: ["llama2", "llama3", "llama3.1", "mixtral"],
      idle: "the family, the context and RoPE's scaling come from the checkpoint's args",
    },
    "--instruct": {
      ...SWITCH,
      lacking: "no stop tokens are made up. --assets takes them from an instruct model's files",
    },
    "--no-instruct": SWITCH,
    "--save-capacity-bins": { ...SWITCH, idle: "capacity bins are always kept" },
  },
  translate(given) {
    const [root = "", name] = [given.get("--load-path"), given.get("--ckpt-dir-name")];
    const iteration = /^iter_0*(\d+)\/?$/.exec(name ?? "")?.[1];
    return {
      source: name === undefined || iteration ? root : join(root, name),
      destination: given.get("--save-path"),
      options: {
        to: "hf",
        iteration,
        dtype: given.get("--target-params-dtype") ?? "bf16",
        "max-shard-size": given.get("--max-shard-size"),
      },
    };
  },
};
