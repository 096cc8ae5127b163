import { rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadAddon } from "../src/addon/load.js";
import { convert, generate, inspect, tensors, verify } from "../src/index.js";
import { digest, fixture, fresh, readJson } from "./support/files.js";
import { countingModel, type Raw, rawOf, type Tensors, variantOf, weightsOf } from "./support/hf.js";
import {
  bridgeAdapter,
  expectWeights,
  factor,
  peftAdapter,
  plusUpdate,
  type Rows,
  rawFrom,
} from "./support/lora.js";
import { cli, converted, refused } from "./support/run.js";
import { rejected, remade } from "./support/verify.js";

const [LLAMA, MIXTRAL, TIED] = ["llama", "mixtral", "qwen2"].map((name) => fixture(`hf/${name}`));
const ATTENTION = ["q_proj", "k_proj", "v_proj", "o_proj"];
const Q = "base_model.model.model.layers.3.self_attn.q_proj";

describe("rank 2 on grouped-query attention and grouped experts, at TP 2", () => {
  const sharded = async () =>
    (await converted(MIXTRAL, { to: "megatron-torch", tp: 2, experts: "grouped" })).path;

  test("from PEFT", async () => {
    const { path: lora, expected } = peftAdapter(MIXTRAL, [...ATTENTION, "w1", "w2", "w3"]);
    const out = await converted(await sharded(), { to: "megatron", tp: 2, lora, verify: true });
    expect(out.verification?.execution?.ok).toBe(true);
    expect(out.said).toContain("merged into 64 tensors");
    expectWeights((await converted(out.path, { to: "hf" })).path, expected);
  });

  test("from Megatron-Bridge", async () => {
    const [expected, factors] = [weightsOf(MIXTRAL), {} as Tensors];
    const update = (name: string, b: Rows, a: Rows) => {
      expected[`model.layers.2.${name}.weight`] = plusUpdate(
        expected[`model.layers.2.${name}.weight`],
        b,
        a,
        2,
      );
    };
    const save = (module: string, b: Raw, a: Raw) => {
      factors[`decoder.layers.2.${module}.adapter.linear_in.weight`] = a;
      factors[`decoder.layers.2.${module}.adapter.linear_out.weight`] = b;
    };
    // Each of the two groups has 24 rows of Q, 6 of K and 6 of V.
    const [a, b] = [factor(2, 32, 1), factor(72, 2, 2)];
    const grouped = (from: number, to: number) => b.filter((_, row) => row % 36 >= from && row % 36 < to);
    save("self_attention.linear_qkv", rawFrom(b), rawFrom(a));
    update("self_attn.q_proj", grouped(0, 24), a);
    update("self_attn.k_proj", grouped(24, 30), a);
    update("self_attn.v_proj", grouped(30, 36), a);
    // The experts share A, and each has its own B.
    const ofExperts = [3, 4, 5, 6].map((seed) => factor(40, 2, seed));
    save("mlp.experts.experts.linear_fc1", rawOf([4, 40, 2], ofExperts.flat(2)), rawFrom(a));
    for (const [expert, rows] of ofExperts.entries()) {
      update(`block_sparse_moe.experts.${expert}.w1`, rows.slice(0, 20), a);
      update(`block_sparse_moe.experts.${expert}.w3`, rows.slice(20), a);
    }
    const [downA, downB] = [factor(2, 20, 7), factor(32, 2, 8)];
    save("mlp.experts.experts.linear_fc2", rawFrom(downB), rawFrom(downA));
    for (const expert of ofExperts.keys()) update(`block_sparse_moe.experts.${expert}.w2`, downB, downA);
    const out = await converted(await sharded(), { to: "hf", lora: await bridgeAdapter(factors) });
    expectWeights(out.path, expected);
    expect(out.said).toContain("trained with expert tensor parallelism");
  });
});

describe("merging", () => {
  test("gives the same bits on every instruction set, whatever the tiles and threads", async () => {
    const uneven = (all: Tensors) => {
      for (const name of Object.keys(all)) all[name] = remade(all[name], (old, i) => old[i] * 1.2345 + 0.01);
    };
    const lora = peftAdapter(
      LLAMA,
      [...ATTENTION, "down_proj", "lm_head"],
      { use_rslora: true },
      uneven,
      5,
    ).path;
    const small = await converted(LLAMA, { to: "hf", lora, threads: 3, maxMemory: "16KiB" });
    for (const name of loadAddon().instructionSets()) {
      const out = fresh();
      expect(
        cli(["convert", LLAMA, out, "--to", "hf", "--lora", lora], { SHARDSMITH_ISA: name }).status,
      ).toBe(0);
      expect(digest(out), name).toEqual(digest(small.path));
    }
  });

  test("takes a factor in blocks when it is large", async () => {
    const sizes = { layers: 1, hidden: 1100, heads: 2, kvHeads: 1, headDim: 2, width: 2, vocab: 3 };
    const base = countingModel(sizes).folder;
    const { path: lora, expected } = peftAdapter(base, ["q_proj", "o_proj"], {}, undefined, 250);
    expectWeights((await converted(base, { to: "hf", lora })).path, expected);
  });

  test.each(["hf", "trtllm", "onnx"] as const)("keeps a half type, to and from %s", async (to) => {
    const half = (await converted(LLAMA, { to, dtype: "fp16" })).path;
    const lora = peftAdapter(LLAMA, [...ATTENTION, "gate_proj", "up_proj", "down_proj"]).path;
    const out = await converted(half, { to, lora });
    expect(out.target.dtype).toBe("fp16");
    const { ok, weights } = await verify(half, out.path, { lora, run: false });
    expect([ok, weights?.rounded]).toEqual([true, 28]);
  });

  test("decodes a quantized base first, and comes before quantizing", async () => {
    const quantized = (await converted(LLAMA, { to: "hf", dtype: "bf16", quantize: "int8" })).path;
    const decoded = (await converted(quantized, { to: "hf", dtype: "fp32" })).path;
    const { path: lora, expected } = peftAdapter(decoded, ATTENTION);
    const merged = (await converted(quantized, { to: "hf", dtype: "fp32", lora })).path;
    expectWeights(merged, expected);
    expect(await refused("unsupported", quantized, { to: "hf", lora })).toContain("--dtype");
    const again = await converted(quantized, { to: "hf", quantize: "fp8-channel", lora, verify: true });
    expect([again.ok, again.target.dtype]).toEqual([true, "bf16"]);
  });

  test("is seen by verify, inspect, generate and the iterator", async () => {
    const { path: lora, expected } = peftAdapter(LLAMA, [...ATTENTION, "lm_head"]);
    const out = (await converted(LLAMA, { to: "hf", lora })).path;
    expect((await verify(LLAMA, out, { lora })).ok).toBe(true);
    expect((await verify(LLAMA, LLAMA, { lora, run: false })).weights?.differences).toHaveLength(17);
    const listed = (await inspect(LLAMA, { lora, tensors: true })).tensors;
    expect(listed?.map(({ name }) => name)).toContain(`${Q}.lora_A.weight`);

    const tokensOf = async (source: string, adapter?: string) =>
      (await generate(source, { prompt: "a b", maxNewTokens: 6, lora: adapter })).tokens;
    expect(await tokensOf(LLAMA, lora)).toEqual(await tokensOf(out));
    expect(await tokensOf(LLAMA)).not.toEqual(await tokensOf(out));
    for await (const tensor of tensors(LLAMA, { to: "hf", lora }))
      expect(expected[tensor.name].data.equals(await tensor.read()), tensor.name).toBe(true);
  });

  const onHead = (all: Tensors) => {
    all["base_model.model.lm_head.lora_A.weight"] = rawFrom(factor(2, 32, 1));
    all["base_model.model.lm_head.lora_B.weight"] = rawFrom(factor(101, 2, 2));
  };

  test("unties a head that it changes, and leaves the embedding", async () => {
    const { path: lora, expected } = peftAdapter(TIED, ["lm_head"], {}, onHead);
    expected["lm_head.weight"] = plusUpdate(
      expected["model.embed_tokens.weight"],
      factor(101, 2, 2),
      factor(2, 32, 1),
      2,
    );
    const out = await converted(TIED, { to: "megatron", lora });
    expect(out.said).toContain("no longer tied");
    const back = await converted(out.path, { to: "hf" });
    expect(back.said).not.toContain("disagrees");
    expect(readJson(back.path, "config.json").tie_word_embeddings).toBe(false);
    expectWeights(back.path, expected);
  });

  test("still compares the copies of a tensor that it changes", async () => {
    const withCopy = (change: number) =>
      variantOf("qwen2", {}, (all) => {
        all["lm_head.weight"] = remade(
          all["model.embed_tokens.weight"],
          (old, i) => old[i] + (i === 70 ? change : 0),
        );
      });
    const lora = peftAdapter(TIED, ["lm_head"], { target_modules: ["lm_head", "embed_tokens"] }, (all) => {
      onHead(all);
      all["base_model.model.model.embed_tokens.lora_embedding_A"] = rawFrom(factor(2, 101, 3));
      all["base_model.model.model.embed_tokens.lora_embedding_B"] = rawFrom(factor(32, 2, 4));
    }).path;
    await converted(withCopy(0), { to: "hf", lora });
    expect(await refused("replicas-differ", withCopy(0.01), { to: "hf", lora })).toContain("[2, 6]");
  });

  test("never replaces the adapter", async () => {
    const lora = peftAdapter(LLAMA, ["q_proj"]).path;
    const message = await rejected(
      "bad-destination",
      convert(LLAMA, lora, { to: "hf", lora, overwrite: true }),
    );
    expect(message).toContain("never replaced");
  });
});

describe("a PEFT adapter is refused", () => {
  test.each([
    [{ peft_type: "IA3" }, "unsupported", "IA3"],
    [{ use_dora: true }, "unsupported", "DoRA"],
    [{ layer_replication: [[0, 2]] }, "unsupported", "layer replication"],
    [{ alora_invocation_tokens: [3] }, "unsupported", "aLoRA"],
    [{ trainable_token_indices: [0] }, "unsupported", "trainable tokens"],
    [{ lora_bias: true }, "unsupported", "lora_bias"],
    [{ init_lora_weights: "pissa_niter_4" }, "unsupported", "pissa_niter_4"],
    [{ init_lora_weights: "loftq" }, "unsupported", "loftq"],
    [{ use_tomorrow: 1 }, "unsupported", "use_tomorrow"],
    [{ r: 0 }, "bad-config", "r is 0"],
    [{ alpha_pattern: { q_proj: "4" } }, "bad-config", 'alpha_pattern["q_proj"]'],
    [{ rank_pattern: { "q_proj\\Z": 2 } }, "bad-config", "regular expression"],
    [{ r: 4 }, "tensor-mismatch", `${Q}.lora_A.weight has shape [2, 32]`],
    [{ layers_to_transform: [0, 1, 2] }, "tensor-mismatch", `${Q}.lora_A.weight is no target`],
    [{ modules_to_save: ["lm_head"] }, "tensor-mismatch", "lm_head.weight is among the modules_to_save"],
  ] as const)("with %j", async (config, code, words) => {
    const lora = peftAdapter(LLAMA, ["q_proj"], config).path;
    expect(await refused(code, LLAMA, { to: "hf", lora })).toContain(words);
  });

  const without =
    (...sides: string[]) =>
    (all: Tensors) => {
      for (const side of sides) delete all[`${Q}.lora_${side}.weight`];
    };
  const adding = (name: string, rows: number) => (all: Tensors) => {
    all[`base_model.model.${name}`] = rawFrom(factor(rows, 32, 0));
  };
  test.each([
    [`${Q}.lora_B.weight is missing`, without("B")],
    ["targets model.layers.3.self_attn.q_proj, but", without("A", "B")],
    ["score.weight has no place", adding("score.weight", 2)],
    ["Resized embeddings", adding("model.embed_tokens.weight", 104)],
  ])("where %s", async (words, edit) => {
    const lora = peftAdapter(LLAMA, ["q_proj"], {}, edit).path;
    expect(await refused("tensor-mismatch", LLAMA, { to: "hf", lora })).toContain(words);
  });

  test("but not for a tensor that is dropped, or an unknown key that is unset", async () => {
    const lora = peftAdapter(LLAMA, ["q_proj"], { use_tomorrow: null }, adding("score.weight", 2)).path;
    const { leftOut } = await inspect(LLAMA, { lora, drop: ["*.score.*"] });
    expect(leftOut).toContainEqual({ name: "base_model.model.score.weight", kind: "dropped", bytes: 256 });
  });

  test("for another model, with status 2 and the tensor", () => {
    const { status, stderr } = cli([
      "inspect",
      fixture("hf/qwen3"),
      "--lora",
      peftAdapter(LLAMA, ["q_proj"]).path,
    ]);
    expect([status, stderr]).toEqual([2, expect.stringContaining(`${Q}.lora_B.weight has shape [48, 2]`)]);
  });

  test("with fused experts in an older layout", async () => {
    const config = { peft_version: "0.18.1", target_parameters: ["down_proj"] };
    const lora = peftAdapter(MIXTRAL, [], config, (all) => {
      all["base_model.model.model.layers.0.mlp.experts.lora_A.weight"] = rawFrom(factor(8, 32, 0));
      all["base_model.model.model.layers.0.mlp.experts.lora_B.weight"] = rawFrom(factor(20, 8, 0));
    }).path;
    expect(await refused("unsupported", MIXTRAL, { to: "hf", lora })).toContain("0.18.1");
  });

  test("without its files", async () => {
    const lora = peftAdapter(LLAMA, []).path;
    expect(await refused("tensor-mismatch", LLAMA, { to: "hf", lora })).toContain("holds no LoRA factors");
    rmSync(join(lora, "adapter_model.safetensors"));
    expect(await refused("not-found", LLAMA, { to: "hf", lora })).toContain("adapter_model.safetensors");
    expect(await refused("unknown-format", LLAMA, { to: "hf", lora: LLAMA })).toContain(
      "adapter_config.json",
    );
  });
});

describe("a Megatron-Bridge adapter is refused", () => {
  const PROJ = "decoder.layers.0.self_attention.linear_proj.adapter";
  const factors = {
    [`${PROJ}.linear_in.weight`]: rawFrom(factor(2, 48, 0)),
    [`${PROJ}.linear_out.weight`]: rawFrom(factor(32, 2, 0)),
  };
  test.each([
    [{ _target_: "megatron.bridge.peft.dora.DoRA" }, {}, "unsupported", "dora.DoRA"],
    [{ use_tomorrow: true }, {}, "unsupported", "peft.use_tomorrow"],
    [{ alpha: null }, {}, "bad-config", "peft.alpha"],
    [{ dim: 4 }, {}, "tensor-mismatch", `${PROJ}.linear_in.weight has shape`],
    [{}, { num_query_groups: 4 }, "tensor-mismatch", "num_query_groups 4"],
  ] as const)("with %j and %j", async (peft, model, code, words) => {
    const lora = await bridgeAdapter(factors, peft, model);
    expect(await refused(code, LLAMA, { to: "hf", lora })).toContain(words);
  });

  test("with a tensor that is no factor, or if it is a whole model", async () => {
    const lora = await bridgeAdapter({ ...factors, [`${PROJ}.weight_magnitude`]: rawOf([1], [1]) });
    expect(await refused("tensor-mismatch", LLAMA, { to: "hf", lora })).toContain(
      "weight_magnitude has no place",
    );
    const whole = fixture("megatron/llama_dist_tp2_pp2");
    expect(await refused("unknown-format", LLAMA, { to: "hf", lora: whole })).toContain("run_config.yaml");
  });
});
