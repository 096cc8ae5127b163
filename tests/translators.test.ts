// Encoder-decoders in every command. transformers judges the searches, in tests/interop.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { convert, generate, verify } from "../src/index.js";
import { fixture, fresh, scratch } from "./support/files.js";
import { bitsOf, variantOf } from "./support/hf.js";
import { logitsOf, referenceWith, rejected, remade, swap, TRANSLATORS } from "./support/verify.js";

const ALL = [...TRANSLATORS, "flan_t5"];
const DENSE = ["bart", "flan_t5", "fsmt", "m2m_100", "t5"];
const FAIRSEQ = fixture("fairseq/post_norm");

function fileWith(...lines: string[]) {
  const path = join(scratch(), "lines.txt");
  writeFileSync(path, lines.map((line) => `${line}\n`).join(""));
  return path;
}

test.each(ALL)("%s gives its oracle's logits, and converts bit for bit", async (name) => {
  const [source, out] = [fixture(`hf/${name}`), fresh()];
  expect((await verify(source, undefined, { reference: logitsOf(name) })).ok).toBe(true);
  expect((await convert(source, out, { to: "hf", verify: true })).ok).toBe(true);
  expect(bitsOf(out)).toEqual(bitsOf(source));
  expect((await convert(source, fresh(), { to: "hf", dtype: "fp16", verify: true })).ok).toBe(true);
});

test.each(DENSE)("%s runs as ONNX graphs, in floats and in int8", async (name) => {
  for (const quantize of [undefined, "int8"] as const) {
    const { verification } = await convert(fixture(`hf/${name}`), fresh(), {
      to: "onnx",
      quantize,
      verify: true,
    });
    expect(verification).toMatchObject({ ok: true, graph: { ok: true } });
  }
});

test.each(["megatron", "trtllm"] as const)("--to %s refuses an encoder", async (to) => {
  expect(await rejected("bad-config", convert(fixture("hf/t5"), fresh(), { to }))).toContain(
    "only hf, onnx and ctranslate2",
  );
});

describe("verify", () => {
  test.each([
    ["encoder", 1, "model.encoder.layers.1.fc1.weight"],
    ["decoder", 0, "model.decoder.layers.0.encoder_attn.v_proj.weight"],
    ["decoder", 2, "model.decoder.layers.2.self_attn_layer_norm.bias"],
  ])("names the stack: %s, layer %i", async (stack, layer, name) => {
    const faulty = variantOf("bart", {}, (tensors) => {
      tensors[name] = remade(tensors[name], (old, i) => old[i] + 0.25);
    });
    const result = await verify(fixture("hf/bart"), faulty);
    expect(result.firstDivergence).toMatchObject({ stack, layer });
    expect(result.execution.steps.filter(({ ok }) => !ok)).toMatchObject([{ stack, layer }]);
  });

  test("sees swapped cross-attention keys and values, and another capacity", async () => {
    const [k, v] = ["k", "v"].map((part) => `decoder.block.1.layer.1.EncDecAttention.${part}.weight`);
    const swapped = variantOf("t5", {}, (tensors) => swap(tensors, k, v));
    expect((await verify(swapped, undefined, { reference: logitsOf("t5") })).ok).toBe(false);
    const roomy = variantOf("switch_transformers", { expert_capacity: 64 });
    expect((await verify(fixture("hf/switch_transformers"), roomy)).firstDivergence.field).toBe("capacity");
  });

  test.each([
    ["switch_transformers", { expert_capacity: 64 }],
    ["nllb-moe", { moe_eval_capacity_token_fraction: 1 }],
  ])("reports the share of tokens that %s drops", async (name, roomy) => {
    const dropped = async (path: string) =>
      (await verify(path, undefined, { reference: logitsOf(name) })).experts.dropped;
    expect(await dropped(fixture(`hf/${name}`))).toBeGreaterThan(0.2);
    expect(await dropped(variantOf(name, roomy))).toBe(0);
  });

  test("a reference needs decoder_input_ids", async () => {
    const reference = referenceWith("t5", (tensors) => delete tensors.decoder_input_ids);
    expect(await rejected("bad-input", verify(fixture("hf/t5"), undefined, { reference }))).toContain(
      "decoder_input_ids",
    );
  });
});

describe("generate", () => {
  const lines = ["the end.", "", "another thing, and then the rest", "in"];
  const search = { numBeams: 3, maxNewTokens: 8 };

  test("a file gives what its lines give alone, whatever the budget", async () => {
    const alone = [];
    for (const prompt of lines)
      alone.push(prompt ? (await generate(FAIRSEQ, { prompt, ...search })).tokens : []);
    for (const batchTokens of [1, 60, 4096]) {
      const { outputs } = await generate(FAIRSEQ, { data: fileWith(...lines), batchTokens, ...search });
      expect(outputs.map(({ tokens }) => tokens)).toEqual(alone);
    }
  });

  test("no pair of tokens comes twice when pairs are blocked", async () => {
    const pairs = async (noRepeatNgramSize: number) => {
      const { tokens } = await generate(FAIRSEQ, {
        prompt: "the",
        minNewTokens: 30,
        maxNewTokens: 30,
        noRepeatNgramSize,
      });
      return new Set(tokens.slice(1).map((token, i) => `${tokens[i]} ${token}`)).size;
    };
    expect(await pairs(0)).toBeLessThan(29);
    expect(await pairs(2)).toBe(29);
  });

  test("a language that the model lacks is refused", async () => {
    expect(await rejected("bad-option", generate(FAIRSEQ, { prompt: "the", targetLang: "fr" }))).toContain(
      "__fr__",
    );
  });
});

describe("verify --bleu", () => {
  const lines = ["the end of the thing", "", "and another"];
  const search = { maxNewTokens: 24, minNewTokens: 24, noRepeatNgramSize: 1 };
  const options = { bleu: true, ...search };

  test("scores each model against the other and against the targets", async () => {
    const [data, out] = [fileWith(...lines), fresh()];
    await convert(FAIRSEQ, out, { to: "ctranslate2" });
    const { outputs } = await generate(FAIRSEQ, { data, ...search });
    const targets = fileWith(...outputs.map(({ text }) => text));
    const { bleu } = await verify(FAIRSEQ, out, { data, targets, minBleu: 99, ...options });
    expect(bleu).toMatchObject({ ok: true, lines: 3, identical: 3 });
    for (const score of [bleu.score, bleu.a, bleu.b]) expect(score).toBeCloseTo(100);
  });

  test("files of different lengths are refused", async () => {
    const job = verify(FAIRSEQ, FAIRSEQ, { data: fileWith(...lines), targets: fileWith("one"), ...options });
    expect(await rejected("bad-input", job)).toMatch(/--targets/);
  });
});
