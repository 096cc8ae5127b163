// Mapping files of one's own, unknown architectures, wrappers, and features that are not modelled.
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { z } from "zod";
import { families, inspect, verify } from "../src/index.js";
import { readBuiltIns } from "../src/mapping/load.js";
import { editorSchema } from "../src/mapping/schema.js";
import { findUnmodelled } from "../src/mapping/unmodelled.js";
import { editJson, fixture, ROOT, readJson, scratch } from "./support/files.js";
import { bitsOf, rawOf, type Tensors, variantOf, weightsOf, writeSafetensorsFile } from "./support/hf.js";
import { editArgs } from "./support/megatron.js";
import { converted, refused, statusAndJson } from "./support/run.js";

const HEAD = "extends: llama\nmodel_type: own\narchitecture: Own\n";

function mappingFile(content: string | Buffer) {
  const path = join(scratch(), "own.yaml");
  writeFileSync(path, content);
  return path;
}

describe("a mapping file", () => {
  test.each([
    [HEAD.replace("llama", "lama"), "1:1: There is no mapping named lama to extend. Did you mean llama?"],
    [HEAD.replace("llama", "megatron"), "1:1: There is no mapping named megatron"],
    ["extends: llama\narchitecture: Own", "1:1: A family must give its model_type"],
    ["", "1:1: The file is empty"],
    [`${HEAD}spec:`, "4:1: spec is empty"],
    [`${HEAD}spec:\n\ttied: true`, "5:1: YAML is indented with spaces"],
    [HEAD.replace(" ", "\u00a0"), "1:9: This is a no-break space"],
    [`${HEAD}spec: { qk_norm: yes }`, '4:9: qk_norm should be true or false, but is "yes"'],
    [`${HEAD}spec: { norm: rsm }`, "4:9: norm should be one of rms, layer"],
    [`${HEAD}spec: { heads: 0 }`, "4:9: heads should be a positive"],
    [`${HEAD}spec: { qk_nrom: true }`, "4:9: qk_nrom is not a field of the spec. Did you mean qk_norm?"],
    [
      `${HEAD}spec: { qk_norm: true }\ntensors: {}`,
      "5:1: The mapping has no name for the role attention.q_norm",
    ],
    [`${HEAD}tensors:\n  a.b: mlp_norm`, "5:3: Without {l}"],
    [`${HEAD}tensors:\n  a.{layer}.b: mlp_norm`, "5:3: {layer} has no meaning"],
    [`${HEAD}tensors:\n  a.{l}.b: final_norm`, "5:3: {l} has no meaning"],
    [`${HEAD}tensors:\n  a.weight: final_norm`, "5:3: Leave .weight or .bias off"],
    [
      `${HEAD}tensors:\n  a: { parts: [head], when: teid }`,
      "5:23: teid is not a field of the spec. Did you mean tied?",
    ],
    [`${HEAD}config:\n  write: { n: layer }`, "5:12: layer is not a field"],
    [`${HEAD}config:\n  read: { heads: model.hiden }`, "5:11: hiden is not a field"],
    [`${HEAD}config:\n  read: { heads: model.head_dim }`, "5:11: model.head_dim is not read before heads"],
    [`${HEAD}config:\n  keys: { a b: heads }`, "5:11: This is no name of a key"],
    [`${HEAD}config:\n  inert: [*_id]`, "5:11: *_id refers to no anchor"],
    [`${HEAD}config:\n  read:\n    tied: !untied`, "6:11: YAML takes this for a tag"],
    ["model_type: own\narchitecture: Own\nconfig: {}", "3:1: Nothing gives layers"],
  ])("%j is refused with line and column", async (text, message) => {
    await expect(families({ mapping: mappingFile(text) })).rejects.toMatchObject({
      code: "bad-mapping",
      message: expect.stringContaining(`own.yaml:${message}`),
    });
  });

  test("a role that only this model needs is missed at a line too", async () => {
    const mapping = mappingFile(`${HEAD}config:\n  keys: { normed: qk_norm }\ntensors: {}`);
    const source = variantOf("llama", { model_type: "own", normed: true });
    expect(await refused("bad-mapping", source, { to: "hf", mapping })).toContain(
      "own.yaml:6:1: The mapping has no name",
    );
  });

  test.each([
    ["a byte-order mark and CRLF", Buffer.from(`\ufeff${HEAD.replaceAll("\n", "\r\n")}`)],
    ["UTF-16", Buffer.from(`\ufeff${HEAD}`, "utf16le")],
    ["lone CRs", Buffer.from(HEAD.replaceAll("\n", "\r"))],
  ])("may have %s", async (_, bytes) => {
    expect((await families({ mapping: mappingFile(bytes) }))[0]).toMatchObject({
      name: "own",
      architecture: "Own",
    });
  });

  test("that extends nothing adds a family, which converts both ways and has transformers' logits", async () => {
    const { tensors } = parse(readFileSync(join(ROOT, "mappings/families/llama.yaml"), "utf8"));
    const { model } = await inspect(fixture("hf/llama"));
    const fields = [
      "layers",
      "hidden",
      "vocab",
      "context",
      "tied",
      "norm_epsilon",
      "heads",
      "kv_heads",
      "head_dim",
      "rope_base",
      "mlp_width",
    ] as const;
    const mapping = mappingFile(
      JSON.stringify({
        model_type: "own",
        architecture: "Own",
        spec: { norm: "rms", positions: "rope", rope_scaling: "none", activation: "silu", gated: true },
        config: { keys: Object.fromEntries(fields.map((field) => [field, field])) },
        tensors: { ...tensors, lm_head: "head" },
      }),
    );
    const source = variantOf("llama");
    const config = { model_type: "own", ...Object.fromEntries(fields.map((field) => [field, model[field]])) };
    writeFileSync(join(source, "config.json"), JSON.stringify(config));
    const { path } = await converted(source, { to: "megatron-torch", tp: 2, mapping });
    expect(
      (await verify(path, undefined, { mapping, reference: fixture("logits/llama.safetensors") })).ok,
    ).toBe(true);
    rmSync(join(path, "hf"), { recursive: true });
    const back = (await converted(path, { to: "hf", mapping })).path;
    expect(readJson(back, "config.json")).toMatchObject(config);
    expect(bitsOf(back)).toEqual(bitsOf(source));
  });
});

describe("the built-in files", () => {
  test("mappings/schema.json is current (npm run schema), and accepts each of them", async () => {
    const schema = readJson(ROOT, "mappings/schema.json");
    expect(schema).toEqual(editorSchema());
    const validator = z.fromJSONSchema(schema);
    for (const { name, text } of readBuiltIns())
      expect(validator.safeParse(parse(text, { merge: true })).error, name).toBeUndefined();
    for (const wrong of [{ tensors: { a: "no role" } }, { spec: { tied: 1 } }, { tensor: {} }])
      expect(validator.safeParse(wrong).success).toBe(false);
  });

  test("each family passes the checks of a user's file, and no dense one exceeds 60 lines", async () => {
    for (const { name, text } of readBuiltIns().filter(({ folder }) => folder === "families")) {
      expect((await families({ mapping: mappingFile(text) }))[0].name).toBe(name);
      if (!/expert|moe/.test(text)) expect(text.trimEnd().split("\n").length, name).toBeLessThanOrEqual(60);
    }
  });
});

function rename(tensors: Tensors, change: (name: string) => string) {
  const entries = Object.entries(tensors);
  for (const [name] of entries) delete tensors[name];
  for (const [name, tensor] of entries) tensors[change(name)] = tensor;
}

describe("an unknown architecture", () => {
  test("is compared with the nearest family, which convert's refusal leads to", async () => {
    const source = variantOf(
      "mixtral",
      { model_type: "novel", gain: 3, num_attention_heads: undefined },
      (tensors) => rename(tensors, (name) => name.replace(".w3.", ".up.")),
    );
    expect(await refused("unsupported", source)).toContain("shardsmith inspect");
    const [status, { error }] = await statusAndJson("inspect", source);
    expect([status, error.code]).toEqual([2, "unsupported"]);
    expect(error.diagnosis).toMatchObject({
      modelType: "novel",
      nearest: "mixtral",
      unexplainedTensors: ["model.layers.{l}.block_sparse_moe.experts.{e}.up.weight"],
      missingTensors: ["model.layers.{l}.block_sparse_moe.experts.{e}.w3.weight"],
      unexplainedKeys: ["gain"],
      unfitKeys: expect.arrayContaining(["num_attention_heads"]),
    });
    expect(error.message).toContain("gain: 3");
  });

  test.each(["llama", "mistral", "qwen2", "qwen3", "qwen3_moe", "gpt2"])(
    "a renamed %s is recognized",
    async (name) => {
      const { diagnosis } = await inspect(variantOf(name, { model_type: "novel" })).catch((error) => error);
      expect(diagnosis).toMatchObject({
        nearest: name,
        unexplainedTensors: [],
        missingTensors: [],
        misshapenTensors: [],
        unexplainedKeys: [],
      });
    },
  );
});

describe("a feature that is not modelled", () => {
  test("is named for a config, with --family or without", async () => {
    const source = variantOf("llama", { model_type: "hybrid", mamba_d_state: 16 });
    expect(await refused("unsupported", source)).toContain("Mamba");
    expect(await refused("bad-config", source, { to: "hf", family: "llama" })).toContain("Mamba");
    expect((await inspect(source).catch((error) => error)).diagnosis.unmodelled).toEqual([
      "Mamba (state-space) layers",
    ]);
  });

  test("cannot be dropped", async () => {
    const source = variantOf("llama", {}, (tensors) => {
      tensors["model.layers.0.self_attn.indexer.wk.weight"] = rawOf([1], [1]);
    });
    expect(await refused("bad-config", source, { to: "hf", drop: ["*indexer*"] })).toContain(
      "Sparse attention",
    );
  });

  test("is named for Megatron's args and tensors", async () => {
    const { path } = await converted(fixture("hf/llama"), { to: "megatron" });
    await editArgs(path, { hybrid_override_pattern: "M*M-", linear_attention_freq: 4 });
    expect(await refused("bad-config", path, { to: "hf", family: "llama" })).toMatch(
      /Mamba.*\n.*Linear attention/,
    );
    const found = await findUnmodelled("megatron", { mamba_state_dim: 128 }, [
      "decoder.layers.0.mixer.A_log",
    ]);
    expect(found).toMatchObject([{ feature: expect.stringContaining("Mamba"), keys: [] }]);
  });
});

describe("a multimodal wrapper", () => {
  function wrap(folder: string) {
    const { quantization_config, ...text_config } = readJson(folder, "config.json");
    const outer = {
      model_type: "seeing",
      architectures: ["Seeing"],
      auto_map: { AutoConfig: "a.B" },
      hidden_size: 1,
    };
    writeFileSync(
      join(folder, "config.json"),
      JSON.stringify({ ...outer, text_config, quantization_config }),
    );
    const tensors = weightsOf(folder);
    rename(tensors, (name) => name.replace(/^model\./, "model.language_model."));
    writeSafetensorsFile(join(folder, "model.safetensors"), {
      ...tensors,
      "model.eye.0.weight": rawOf([1], [1]),
    });
    writeFileSync(join(folder, "preprocessor_config.json"), "{}");
    writeFileSync(join(folder, "chat_template.json"), '{"chat_template": "hello"}');
    return folder;
  }

  test("gives up its text model with the --drop that its refusal names", async () => {
    const source = wrap(variantOf("qwen3"));
    expect(await refused("tensor-mismatch", source)).toContain("pass --drop 'model.eye.*', which");
    const { path } = await converted(source, { to: "hf", drop: ["model.eye.*"] });
    const plain = (await converted(fixture("hf/qwen3"), { to: "hf" })).path;
    expect(bitsOf(path)).toEqual(bitsOf(plain));
    expect((await inspect(path)).model).toEqual((await inspect(plain)).model);
    expect(readJson(path, "config.json")).not.toHaveProperty("auto_map");
    expect(existsSync(join(path, "preprocessor_config.json"))).toBe(false);
    expect(readFileSync(join(path, "chat_template.jinja"), "utf8")).toBe("hello");
  });

  test("may have its text model's keys at the top, with multimodal RoPE and without the defaults", async () => {
    const rope_scaling = { type: "mrope", mrope_section: [1, 1, 2] };
    const flat = { model_type: "qwen2_5_vl", vision_config: { depth: 1 }, rope_scaling };
    const source = variantOf(
      "qwen2",
      { ...flat, rope_parameters: undefined, rms_norm_eps: undefined },
      (tensors) => {
        tensors["visual.merger.weight"] = rawOf([1], [1]);
      },
    );
    const config = readJson((await converted(source, { to: "hf", drop: ["visual.*"] })).path, "config.json");
    expect(config).toMatchObject({
      model_type: "qwen2",
      rope_scaling: null,
      rope_theta: 1e6,
      rms_norm_eps: 1e-5,
    });
    expect(config).not.toHaveProperty("vision_config");
  });

  test("keeps its codes, and its exclusions follow the names", async () => {
    const quantized = await converted(fixture("hf/llama"), {
      to: "hf",
      quantize: "int8",
      exclude: ["*.0.*"],
    });
    const [bits, { quantization_config: plain }] = [
      bitsOf(quantized.path),
      readJson(quantized.path, "config.json"),
    ];
    expect(plain.ignore).toContain("model.layers.0.mlp.up_proj");
    const ignore = plain.ignore.map((name: string) => `language_model.${name}`);
    editJson(join(quantized.path, "config.json"), { quantization_config: { ...plain, ignore } });
    const { path } = await converted(wrap(quantized.path), { to: "hf", drop: ["model.eye.*"] });
    expect(bitsOf(path)).toEqual(bits);
    expect(readJson(path, "config.json").quantization_config).toEqual(plain);
  });
});
