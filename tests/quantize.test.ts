// `--quantize` and `--calibrate`. The owners' code judges the bytes in tests/interop/.
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inspect, verify } from "../src/index.js";
import { digest, fixture, fresh, readJson } from "./support/files.js";
import { floatsOf, rawOf, weightsOf } from "./support/hf.js";
import { editTorch, rankFile } from "./support/megatron.js";
import { noisyModel, optionsFor, quantized, SCHEMES, textFile } from "./support/quantized.js";
import { cli, converted, refused } from "./support/run.js";
import { remade } from "./support/verify.js";

const scalarOf = (folder: string, name: string) => floatsOf(weightsOf(folder)[name].data)[0];
const amaxOf = (folder: string, ...names: string[]) =>
  Math.max(...names.flatMap((name) => floatsOf(weightsOf(folder)[name].data).map(Math.abs)));
const expert = (e: number, part: string) => `model.layers.1.block_sparse_moe.experts.${e}.${part}`;

test.each(SCHEMES)("%s verifies from each type, with partial blocks, tiny rows and zeros", async (scheme) => {
  const extreme = (old: number[], i: number) => old[i] * [1, 0, 1e-3, 2e-5, 1e-5, 30][Math.floor(i / 64) % 6];
  const source = noisyModel({ experts: 2 }, (t) =>
    Object.assign(t, { [expert(1, "w1.weight")]: remade(t[expert(1, "w1.weight")], extreme) }),
  );
  for (const dtype of ["fp32", "bf16", "fp16"]) {
    const { verification, quantization } = await converted(source, {
      to: "hf",
      ...optionsFor(scheme),
      dtype,
      verify: true,
    });
    expect(verification?.firstDivergence, dtype).toBeNull();
    expect(quantization?.worst[0].nmse).toBeLessThan(scheme.includes("4") ? 0.02 : 0.001);
  }
});

test.each(["fp8", "int8", "int4", "nvfp4"])("%s as an ONNX graph agrees with our runtime", async (scheme) => {
  for (const [sizes, dtype] of [
    [{ experts: 3 }, "fp32"],
    [{ biases: true }, "fp16"],
  ]) {
    const { path, verification } = await converted(noisyModel(sizes), {
      to: "onnx",
      ...optionsFor(scheme),
      dtype,
      verify: true,
    });
    expect([verification?.ok, verification?.graph?.ok, (await inspect(path)).quantization]).toEqual([
      true,
      true,
      scheme,
    ]);
  }
});

test.each(SCHEMES)(
  "a %s MoE is the same bytes from any layout, and on any number of threads",
  async (scheme) => {
    const [source, options] = [noisyModel({ experts: 4 }), optionsFor(scheme)];
    const direct = digest((await converted(source, { to: "hf", ...options })).path);
    for (const layout of [
      { tp: 2, ep: 2, experts: "sequential" },
      { tp: 4, ep: 4, etp: 1, pp: 2, experts: "grouped" },
    ]) {
      const ranks = await converted(source, { to: "megatron-torch", ...layout });
      expect(digest((await converted(ranks.path, { to: "hf", ...options, threads: 3 })).path)).toEqual(
        direct,
      );
    }
  },
);

test("Q, K and V share a scale, as do gate and up, and each expert has its own", async () => {
  const source = noisyModel({ experts: 2 });
  const path = await quantized(source, "fp8");
  const qkv = ["q", "k", "v"].map((part) => `model.layers.0.self_attn.${part}_proj`);
  for (const group of [
    qkv,
    [expert(0, "w1"), expert(0, "w3")],
    [expert(1, "w1"), expert(1, "w3")],
    [expert(1, "w2")],
  ]) {
    const scale = Math.fround(amaxOf(source, ...group.map((name) => `${name}.weight`)) / 448);
    expect(group.map((name) => scalarOf(path, `${name}.weight_scale`))).toEqual(group.map(() => scale));
  }
});

test("the exclusions come from what was written, and --exclude takes a fused group whole", async () => {
  const exclude = ["model.layers.1.self_attn.k_proj", "layers.0.experts.*.down", "nothing"];
  const { path, quantization, said } = await converted(noisyModel({ experts: 2, tied: true }), {
    to: "hf",
    ...optionsFor("nvfp4"),
    exclude,
  });
  const tensors = Object.entries(weightsOf(path)).filter(
    ([name, { shape }]) => name.endsWith(".weight") && shape.length === 2,
  );
  const floats = tensors
    .filter(([name, { dtype }]) => dtype === "F32" && !name.includes("embed"))
    .map(([name]) => name.slice(0, -7));
  expect(floats).toHaveLength(2 + 3 + 2);
  for (const list of [
    readJson(path, "hf_quant_config.json").quantization.exclude_modules,
    readJson(path, "config.json").quantization_config.ignore,
  ]) {
    expect(list.toSorted()).toEqual([...floats, "lm_head"].toSorted());
  }
  const packed = tensors
    .filter(([, { dtype }]) => dtype === "U8")
    .reduce((sum, [, { data }]) => sum + 2 * data.length, 0);
  expect([quantization?.share, said]).toEqual([
    packed / (await inspect(path)).parameters,
    expect.stringContaining("--exclude nothing matches nothing"),
  ]);
});

test("the command reports the share and the worst tensors, and a dry run writes the same list of files", async () => {
  const [source, path] = [noisyModel(), fresh()];
  const args = ["convert", source, path, "--to", "hf", "--quantize", "int4", "--group-size", "32"];
  const planned = JSON.parse(cli([...args, "--dry-run", "--json"]).stdout).files.map(({ name }) => name);
  expect(cli(args).stdout).toMatch(/\n86\.\d% of the weights are int4\.\nWorst NMSE: layers\./);
  expect(Object.keys(digest(path))).toEqual(planned.toSorted());
});

describe("calibration", () => {
  const ids = (...lines: number[][]) =>
    textFile(lines.map((line) => JSON.stringify(line)).join("\n"), "ids.jsonl");
  const QKV_INPUT = "model.layers.0.self_attn.q_proj.input_scale";

  /** The largest value that the first norm gives for these tokens. */
  function firstRange(source: string, tokens: number[]) {
    const [table, gains] = ["model.embed_tokens.weight", "model.layers.0.input_layernorm.weight"].map(
      (name) => floatsOf(weightsOf(source)[name].data),
    );
    return Math.max(
      ...tokens.flatMap((token) => {
        const row = table.slice(64 * token, 64 * token + 64);
        const rms = Math.sqrt(row.reduce((sum, x) => sum + x * x, 0) / 64 + 1e-5);
        return row.map((x, i) => Math.abs((x / rms) * gains[i]));
      }),
    );
  }

  test("files take turns within the budget", async () => {
    const source = noisyModel();
    const calibrate = [ids([1], [2], [3], [4], [5], [6]), ids([50], [60])];
    for (const [calibrateTokens, seen] of [
      [1, [1]],
      [2, [1, 50]],
      [5, [1, 50, 2, 60, 3]],
    ]) {
      const path = await quantized(source, "fp8", { calibrate, calibrateTokens });
      expect(448 * scalarOf(path, QKV_INPUT)).toBeCloseTo(firstRange(source, seen), 4);
    }
  });

  test("an expert that saw no token has its layer's range, and the cache has its own", async () => {
    const path = await quantized(noisyModel({ experts: 4 }), "nvfp4", { calibrate: ids([7]) });
    const scales = [0, 1, 2, 3].map((e) => scalarOf(path, expert(e, "w2.input_scale")));
    expect([
      new Set(scales).size,
      scales[0] > 0,
      scalarOf(path, "model.layers.1.self_attn.k_proj.k_scale") > 0,
    ]).toEqual([1, true, true]);
    expect(readJson(path, "hf_quant_config.json").quantization).toMatchObject({
      quant_algo: "NVFP4",
      kv_cache_quant_algo: "FP8",
      group_size: 16,
    });
  });

  test("nvfp4 without ranges is for the weights alone, and fp8 is refused", async () => {
    const source = noisyModel();
    const path = await quantized(source, "nvfp4", { calibrate: undefined });
    expect([
      QKV_INPUT in weightsOf(path),
      readJson(path, "hf_quant_config.json").quantization.quant_algo,
    ]).toEqual([false, "W4A16_NVFP4"]);
    expect(await refused("bad-option", source, { to: "hf", quantize: "fp8" })).toContain("--calibrate");
  });

  test("the runtime applies the stored scales", async () => {
    const source = noisyModel();
    const kl = async (calibrate) =>
      (await verify(source, await quantized(source, "nvfp4", { calibrate }))).execution?.logits.kl;
    expect(await kl(textFile())).toBeGreaterThan(1.3 * (await kl(undefined)));
  });

  test.each(["sequential", "grouped"])(
    "ModelOpt's _amax values are reduced by maximum, for %s experts",
    async (experts) => {
      const { path } = await converted(noisyModel({ experts: 4 }), {
        to: "megatron-torch",
        tp: 2,
        pp: 2,
        ep: 2,
        experts,
      });
      const holders =
        experts === "grouped" ? ["experts"] : ["experts.local_experts.0", "experts.local_experts.1"];
      const modules = [
        "self_attention.linear_qkv",
        "self_attention.linear_proj",
        ...holders.flatMap((holder) => [1, 2].map((n) => `mlp.${holder}.linear_fc${n}`)),
      ];
      const names = [
        ...modules.flatMap((name) => [`${name}.input`, `${name}.weight`]),
        ...["k", "v"].map((part) => `self_attention.core_attention.${part}_bmm`),
      ];
      const ranks = [
        "00_000_000",
        "01_000_000",
        "00_000_001",
        "01_000_001",
        "00_001_000",
        "01_001_001",
        "01_001_000",
        "00_001_001",
      ];
      for (const [r, rank] of ranks.entries()) {
        await editTorch(rankFile(path, rank), ({ model }) => {
          for (const [i, name] of names.entries()) {
            const key = `decoder.layers.0.${name}_quantizer._amax`;
            model[key] = {
              name: key,
              dtype: "fp32",
              shape: [],
              data: rawOf([], [448 * (100 * r + i + 1)]).data,
            };
          }
        });
      }
      const result = await converted(path, { to: "hf", quantize: "fp8" });
      const last = (name: string) => names.findLastIndex((one) => one.endsWith(name)) + 1;
      expect(result.quantization?.ranges).toBe("stored");
      expect(
        [
          QKV_INPUT,
          expert(0, "w2.input_scale"),
          expert(3, "w3.input_scale"),
          "model.layers.0.self_attn.v_proj.v_scale",
        ].map((name) => scalarOf(result.path, name)),
      ).toEqual([
        300 + last("qkv.input"),
        700 + last("fc2.input"),
        700 + last("fc1.input"),
        300 + last("v_bmm"),
      ]);
    },
  );
});

test.each([
  ["bad-layout", "160 wide, which groups of 64 do not divide", { quantize: "int4", groupSize: 64 }],
  ["unsupported", "It can hold fp8, int8, int4, nvfp4", { quantize: "fp8-block", to: "onnx" }],
  ["unsupported", "holds no quantized weights", { quantize: "int8", to: "megatron" }],
  ["unsupported", "cannot hold mxfp4", { quantize: "mxfp4" }],
  ["bad-option", "--quantize must be one of", { quantize: "int3" }],
  ["bad-option", "--calibrate needs --quantize", { calibrate: "a.txt" }],
  ["bad-option", "nothing to quantize", { quantize: "int8", exclude: ["*"] }],
  ["not-found", "--calibrate a.txt does not exist", { quantize: "fp8", calibrate: "a.txt" }],
])("%s: %s", async (code, message, options) => {
  expect(await refused(code, noisyModel(), { to: "hf", ...options })).toContain(message);
});

test("an empty calibration file, a bad line and a NaN are refused by name", async () => {
  const [source, empty] = [noisyModel(), textFile("")];
  expect(
    await refused("bad-input", source, { to: "hf", quantize: "fp8", calibrate: [textFile(), empty] }),
  ).toContain(`${empty} gives no tokens`);
  expect(
    await refused("bad-input", source, {
      to: "hf",
      quantize: "fp8",
      calibrate: textFile("[1]\n{", "a.jsonl"),
    }),
  ).toContain("line 2");
  await refused("bad-input", source, { to: "hf", quantize: "int8", calibrate: empty });
  const broken = noisyModel({}, (t) =>
    t["model.layers.1.mlp.up_proj.weight"].data.writeFloatLE(Number.NaN, 400),
  );
  for (const quantize of ["int8", "nvfp4"])
    expect(await refused("bad-input", broken, { to: "hf", quantize })).toContain("layers.1.mlp.up");
});

test("GPT-2's transposed and fused matrices are quantized as [out, in]", async () => {
  for (const scheme of ["fp8-block", "fp8-channel", "fp8"]) {
    const assets = join(fixture("hf/llama"), "tokenizer.json");
    const { path, ok, said } = await converted(fixture("hf/gpt2"), {
      to: "hf",
      ...optionsFor(scheme),
      assets,
      verify: true,
    });
    expect([ok, weightsOf(path)["transformer.h.0.mlp.c_fc.weight"].shape, said]).toEqual([
      true,
      [88, 32],
      expect.stringContaining("transformers cannot load"),
    ]);
  }
});
