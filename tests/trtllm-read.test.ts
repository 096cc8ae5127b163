// Rank files as TensorRT-LLM's own converters leave them, and damaged ones.
import { cpSync, readdirSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { type ErrorCode, inspect, verify } from "../src/index.js";
import { editJson, fixture, readJson } from "./support/files.js";
import { bitsOf, floatsOf, rawOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";
import { editRanks, type Options, rankOf, rankPath, wayBack, written } from "./support/trtllm.js";
import { logitsOf, rejected, remade, swap } from "./support/verify.js";

const [HEAD, EMBEDDING] = ["lm_head.weight", "transformer.vocab_embedding.weight"];
const LAYER = "transformer.layers.0";

/** Without hf/ and without our keys. */
async function foreign(family: string, layout: Options = {}, changes: object = {}) {
  const { path } = await written(fixture(`hf/${family}`), layout);
  rmSync(join(path, "hf"), { recursive: true });
  editJson(join(path, "config.json"), {
    sliding_window: undefined,
    source_router_dtype: undefined,
    ...changes,
  });
  return path;
}

const original = (family: string) => bitsOf(fixture(`hf/${family}`));
const runs = async (path: string, family: string) =>
  (await verify(path, undefined, { reference: logitsOf(family) })).ok;

describe("rank files of other converters", () => {
  test("with every key that a model saves, and its RoPE tables", async () => {
    const mapping = {
      world_size: 4,
      gpus_per_node: 8,
      cp_size: 1,
      tp_size: 2,
      pp_size: 2,
      moe_tp_size: 2,
      moe_ep_size: 1,
    };
    const path = await foreign(
      "llama",
      { tp: 2, pp: 2 },
      {
        mapping: { ...mapping, moe_cluster_size: 1, attn_tp_size: 2, attn_cp_size: 1, auto_parallel: false },
        quantization: { quant_algo: null, kv_cache_quant_algo: null, group_size: 128, exclude_modules: null },
        moe: {
          num_experts: 0,
          top_k: 0,
          normalization_mode: null,
          tp_mode: 0,
          shared_expert_intermediate_size: 0,
        },
        ...{ residual_mlp: false, fc_after_embed: false, use_last_layernorm: true, layer_idx_offset: 0 },
        ...{ attention_multiplier: 1, rotary_embedding_dim: 6, runtime_defaults: null, qk_layernorm: false },
      },
    );
    editRanks(path, [0], (tensors) => Object.assign(tensors, { rotary_inv_freq: rawOf([3], [1, 2, 3]) }));
    const { family, layout, notices, leftOut } = await inspect(path);
    expect({ family, layout, notices, leftOut }).toMatchObject({
      family: "llama",
      layout: { tp: 2, pp: 2 },
      notices: [],
      leftOut: [{ kind: "cached buffer" }],
    });
    expect(await wayBack(rankPath(path, 1))).toEqual(original("llama"));
  });

  test("with tables that are split by columns", async () => {
    const path = await foreign(
      "gpt2",
      { tp: 2 },
      { use_parallel_embedding: true, embedding_sharding_dim: 1 },
    );
    editRanks(path, [0, 1], (tensors, rank) => {
      for (const name of [EMBEDDING, "transformer.position_embedding.weight"]) {
        const kept = floatsOf(tensors[name].data).filter((_, i) => Math.floor((i % 32) / 16) === rank);
        tensors[name] = rawOf([tensors[name].shape[0], 16], kept);
      }
    });
    expect([await runs(path, "gpt2"), await wayBack(path)]).toEqual([true, original("gpt2")]);
  });

  test("with stages that the config lists", async () => {
    const path = await foreign("llama", { pp: 3 }, { mapping: { pp_size: 3, pp_partition: [1, 2, 1] } });
    const moved = Object.entries(rankOf(path, 0)).filter(([name]) =>
      name.startsWith("transformer.layers.1."),
    );
    editRanks(path, [0, 1], (tensors, rank) => {
      for (const [name, raw] of moved) {
        const first = name.replace("layers.1", "layers.0");
        if (rank === 0) delete tensors[name];
        else [tensors[name], tensors[first]] = [tensors[first], raw];
      }
    });
    expect([await runs(path, "llama"), await wayBack(path)]).toEqual([true, original("llama")]);
  });

  test("without a head, which runs only where TensorRT-LLM can share the embedding", async () => {
    const headless = async (parallelEmbedding: boolean) => {
      const path = await foreign("qwen2", { tp: 2, parallelEmbedding }, { tie_word_embeddings: undefined });
      editRanks(path, [0, 1], (tensors) => delete tensors[HEAD]);
      expect(await wayBack(path)).toEqual(original("qwen2"));
      return path;
    };
    expect(await runs(await headless(true), "qwen2")).toBe(true);
    expect(await rejected("cannot-run", runs(await headless(false), "qwen2"))).toContain(
      "no lm_head.weight in rank0",
    );
  });

  test("with a copy for a head and no flag, which --set or --assets ties", async () => {
    const path = await foreign(
      "gpt2",
      { tp: 2, pp: 2 },
      { architecture: "GPT2LMHeadModel", tie_word_embeddings: undefined },
    );
    const kept = await converted(path, { to: "hf" });
    expect(kept.said).toContain("--set tie_word_embeddings=true");
    expect(bitsOf(kept.path)[HEAD]).toBe(original("gpt2")["transformer.wte.weight"]);
    expect(await wayBack(path, { set: { tie_word_embeddings: true } })).toEqual(original("gpt2"));
    expect(await wayBack(path, { assets: fixture("hf/gpt2") })).toEqual(original("gpt2"));
  });

  test("with a lost window, a router that stays FP32, and a tokenizer beside them", async () => {
    const path = await foreign("mixtral", { dtype: "bf16" });
    cpSync(fixture("hf/llama/tokenizer.json"), join(path, "tokenizer.json"));
    const back = await converted(path, { to: "hf" });
    expect(back.said).toContain("--set sliding_window=N");
    expect(bitsOf(back.path)["model.layers.0.block_sparse_moe.gate.weight"]).toMatch(/^F32/);
    expect(readdirSync(back.path)).toContain("tokenizer.json");
    expect(readJson(back.path, "config.json").model_type).toBe("mixtral");
  });
});

test("sizes that a tool saved as floats are read", async () => {
  const path = await foreign("mixtral", { tp: 4, ep: 2 });
  const config = join(path, "config.json");
  writeFileSync(config, readFileSync(config, "utf8").replace(/(:\d+)([,}])/g, "$1.0$2"));
  expect(await runs(path, "mixtral")).toBe(true);
});

test("its own config decides what is run, whatever hf/ says", async () => {
  const { path } = await written(fixture("hf/llama"));
  editJson(join(path, "hf/config.json"), { rms_norm_eps: 0.5 });
  expect(await runs(path, "llama")).toBe(true);
  const back = await converted(path, { to: "hf" });
  expect([back.said, readJson(back.path, "config.json").rms_norm_eps]).toEqual([
    expect.stringContaining("disagrees"),
    1e-5,
  ]);
  editJson(join(path, "config.json"), { rotary_base: 10000 });
  expect(await runs(path, "llama")).toBe(false);
});

describe("faults fail verify", () => {
  test("fc and gate swapped on one rank of the second stage", async () => {
    const { path } = await written(fixture("hf/llama"), { tp: 2, pp: 2 });
    editRanks(path, [3], (tensors) => swap(tensors, `${LAYER}.mlp.fc.weight`, `${LAYER}.mlp.gate.weight`));
    const { ok, firstDivergence, execution } = await verify(fixture("hf/llama"), path);
    expect([ok, firstDivergence?.layer]).toEqual([false, 2]);
    expect(execution?.steps.filter((step) => !step.ok)).toMatchObject([{ layer: 2, op: "mlp" }]);
  });

  test("a wrong copy of a KV head, in the run too", async () => {
    const { path } = await written(fixture("hf/llama"), { tp: 4 });
    const name = `${LAYER}.attention.qkv.weight`;
    editRanks(path, [1], (tensors) => {
      tensors[name] = remade(tensors[name], (old, i) => (i < 12 * 32 ? old[i] : -old[i]));
    });
    expect((await verify(path, undefined, { reference: logitsOf("llama") })).reference?.ok).toBe(false);
    expect(await refused("replicas-differ", path)).toMatch(/rank0.safetensors and .* in rank1.safetensors/);
  });
});

describe("refusals", () => {
  test.each<[string, ErrorCode, object, string]>([
    ["llama", "unsupported", { quantization: { quant_algo: "W4A8_AWQ" } }, "quant_algo is W4A8_AWQ"],
    [
      "llama",
      "unsupported",
      { quantization: { kv_cache_quant_algo: "INT8" } },
      "kv_cache_quant_algo is INT8",
    ],
    ["llama", "unsupported", { architecture: "GemmaForCausalLM" }, "GemmaForCausalLM, which is not read"],
    ["llama", "bad-config", { architecture: undefined }, "names no architecture"],
    ["llama", "bad-config", { attention_multiplier: 0.5 }, "attention_multiplier is 0.5"],
    ["llama", "bad-config", { rotary_embedding_dim: 4 }, "rotary_embedding_dim is 4"],
    ["llama", "bad-config", { rotary_scaling: { type: "longrope" } }, "longrope"],
    [
      "llama",
      "bad-config",
      { runtime_defaults: { max_attention_window: [4] } },
      "max_attention_window is [4]",
    ],
    ["gpt2", "bad-config", { position_embedding_type: "alibi" }, "alibi"],
    ["mixtral", "unsupported", { hidden_act: undefined }, "only with hidden_act swiglu"],
    ["qwen2", "bad-config", { qwen_type: "qwen2_moe" }, "qwen2_moe"],
    ["mixtral", "bad-config", { hidden_act: "silu" }, "hidden_act"],
    [
      "mixtral",
      "bad-config",
      { moe: { num_experts: 4, top_k: 2, normalization_mode: 2 } },
      "normalization_mode is 2",
    ],
    [
      "mixtral",
      "bad-layout",
      { mapping: { tp_size: 2, moe_tp_size: 2, moe_ep_size: 2 } },
      "is not tp_size 2",
    ],
    ["llama", "bad-layout", { mapping: { tp_size: "2" } }, 'tp_size should be from 1 to 4096, but is "2"'],
    ["llama", "not-found", { mapping: { tp_size: 1 } }, "rank1.safetensors is not of this layout"],
    ["llama", "tensor-mismatch", { intermediate_size: 44 }, "[20, 32], but the config implies [22, 32]"],
    ["llama", "replicas-differ", { tie_word_embeddings: true }, "--set tie_word_embeddings=false"],
  ])("%s is %s with %j", async (family, code, changes, expected) => {
    expect(await refused(code, await foreign(family, { tp: 2 }, changes))).toContain(expected);
  });

  test("lost, surplus and damaged parts", async () => {
    const path = await foreign("llama", { tp: 2 });
    editRanks(path, [1], (tensors) => {
      tensors.stray = tensors[HEAD];
      delete tensors[`${LAYER}.mlp.gate.weight`];
    });
    expect(await refused("tensor-mismatch", path)).toMatch(
      /rank1.*mlp.gate.weight is missing.*--drop 'stray'/s,
    );
    truncateSync(rankPath(path, 1), 5000);
    expect(await refused("damaged-file", path)).toMatch(/rank1.safetensors.*truncated/);
    rmSync(rankPath(path, 0));
    expect(await refused("not-found", path)).toContain("rank0.safetensors is missing");
    renameSync(join(path, "config.json"), join(path, "old.json"));
    expect(await refused("not-found", path)).toContain("but not the config.json");
  });
});
