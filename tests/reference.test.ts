// The runtime against logits that transformers and Megatron recorded.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { fixture, scratch } from "./support/files.js";
import { floatsOf, rawOf, variantOf } from "./support/hf.js";
import { editTorch, rankFile } from "./support/megatron.js";
import { converted } from "./support/run.js";
import { FAMILIES, logitsOf, referenceWith, rejected, remade, swap } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const against = (model: string, reference: string, options = {}) =>
  verify(model, undefined, { reference, ...options });
const shifted = (family: string, by: (index: number) => number) =>
  referenceWith(family, (tensors) => {
    tensors.logits = remade(tensors.logits, (old, i) => old[i] + by(i));
  });

describe.each(FAMILIES)("%s", (family) => {
  test("gives transformers' logits", async () => {
    const { ok, reference } = await against(fixture(`hf/${family}`), logitsOf(family));
    expect([ok, reference?.measure, reference?.tolerance, reference?.top1]).toEqual([
      true,
      "maxAbsError",
      1e-4,
      1,
    ]);
    expect(reference?.maxAbsError).toBeLessThan(1e-5);
  });

  test("fails a reference with noise of 0.05", async () => {
    const result = await against(
      fixture(`hf/${family}`),
      shifted(family, (i) => 0.05 * Math.sin(i)),
    );
    expect([result.ok, result.firstDivergence?.layer, result.firstDivergence?.op]).toEqual([
      false,
      null,
      "logits",
    ]);
  });

  test("gives them as rank files too", async () => {
    const layout = { tp: 4, pp: 2, vpp: 2, ...(/mixtral|moe/.test(family) && { ep: 2, etp: 2 }) };
    const { path } = await converted(fixture(`hf/${family}`), { to: "megatron-torch", ...layout });
    expect((await against(path, logitsOf(family))).reference?.maxAbsError).toBeLessThan(1e-5);
  });
});

test.each([
  ["llama_bin", "llama"],
  ["qwen2_legacy_bin", "qwen2"],
  ["mixtral_fused", "mixtral"],
  ["qwen3_moe_mixed", "qwen3_moe"],
])("%s runs as it lies", async (folder, family) => {
  expect((await against(fixture(`hf/${folder}`), logitsOf(family))).ok).toBe(true);
});

const CASES = readdirSync(fixture("megatron")).filter((name) => !/^(deepseek_v3|qwen2_moe)/.test(name));
test.each(CASES)("%s gives Megatron's logits, run as stored", async (name) => {
  const { ok, reference } = await against(
    fixture(`megatron/${name}`),
    fixture(`megatron/${name}/expected.safetensors`),
  );
  expect([ok, reference?.measure]).toEqual([true, name.includes("bf16") ? "nmse" : "maxAbsError"]);
});

test("the figures are those of their definitions", async () => {
  const noise = (i: number) => 0.7 * Math.sin(i * i);
  let ours: number[] = [];
  const path = referenceWith("llama", (tensors) => {
    ours = floatsOf(tensors.logits.data);
    tensors.logits = remade(tensors.logits, (old, i) => old[i] + noise(i));
  });
  const rows = (values: number[]) =>
    Array.from({ length: 24 }, (_, r) => values.slice(101 * r, 101 * (r + 1)));
  const total = (values: number[]) => values.reduce((a, b) => a + b);
  const logShares = (row: number[]) => row.map((x) => x - Math.log(total(row.map(Math.exp))));
  const top = (row: number[]) => row.indexOf(Math.max(...row));
  const theirs = ours.map((x, i) => x + noise(i));
  const [p, q] = [rows(theirs).map(logShares), rows(ours).map(logShares)];

  const { reference } = await against(LLAMA, path);
  expect(reference).toMatchObject({
    maxAbsError: expect.closeTo(Math.max(...ours.map((_, i) => Math.abs(noise(i)))), 4),
    nmse: expect.closeTo(total(ours.map((_, i) => noise(i) ** 2)) / total(theirs.map((x) => x * x)), 5),
    kl: expect.closeTo(
      total(p.map((row, r) => total(row.map((x, c) => Math.exp(x) * (x - q[r][c]))))) / 24,
      5,
    ),
    top1: p.filter((row, r) => top(row) === top(q[r])).length / 24,
  });
  expect(reference?.top1).toBeLessThan(1);
});

test("one logit that is off by 3e-4 fails, unless --tolerance allows it", async () => {
  const path = shifted("llama", (i) => (i === 2423 ? 3e-4 : 0));
  expect((await against(LLAMA, path)).ok).toBe(false);
  expect((await against(LLAMA, path, { tolerance: 1e-3 })).ok).toBe(true);
});

test("columns of padding are ignored, whatever they hold", async () => {
  const path = referenceWith("llama", (tensors) => {
    const old = floatsOf(tensors.logits.data);
    const padded = Array.from({ length: 24 * 128 }, (_, i) =>
      i % 128 < 101 ? old[101 * (i >> 7) + (i % 128)] : -Infinity,
    );
    tensors.logits = rawOf([2, 12, 128], padded);
  });
  expect((await against(LLAMA, path)).ok).toBe(true);
});

test("a reference of more tokens than a batch holds is compared to its end", async () => {
  const repeated = (last: number) =>
    referenceWith("llama", (tensors) => {
      for (const [name, { dtype, shape, data }] of Object.entries(tensors)) {
        tensors[name] = {
          dtype,
          shape: [200, ...shape.slice(1)],
          data: Buffer.concat(Array(100).fill(data)),
        };
      }
      tensors.logits = remade(tensors.logits, (old, i) => old[i] + (i === old.length - 1 ? last : 0));
    });
  expect((await against(LLAMA, repeated(0))).reference).toMatchObject({ ok: true, tokens: 2400 });
  expect((await against(LLAMA, repeated(0.01))).ok).toBe(false);
});

test.each(["llama", "mixtral"])(
  "a 16-bit %s is judged by normalised error, and a wrong one fails",
  async (family) => {
    const cast = async (source: string) => (await converted(source, { to: "hf", dtype: "bf16" })).path;
    const [right, rough] = [await cast(fixture(`hf/${family}`)), shifted(family, (i) => 0.02 * Math.sin(i))];
    expect((await against(right, rough)).reference).toMatchObject({ ok: true, measure: "nmse" });
    expect((await against(right, rough, { tolerance: 1e-6 })).ok).toBe(false);
    const wrong = variantOf(family, {}, (t) =>
      swap(t, "model.layers.2.self_attn.k_proj.weight", "model.layers.2.self_attn.v_proj.weight"),
    );
    expect((await against(await cast(wrong), logitsOf(family))).ok).toBe(false);
  },
);

test("a NaN in the model fails, at any tolerance", async () => {
  const model = variantOf("llama", {}, (t) => {
    t["model.norm.weight"] = remade(t["model.norm.weight"], (old, i) => (i === 3 ? Number.NaN : old[i]));
  });
  const { ok, firstDivergence } = await against(model, logitsOf("llama"), { tolerance: 1e30 });
  expect([ok, firstDivergence?.cause]).toEqual([false, "not finite"]);
});

test("a replica that the run does not touch is checked too", async () => {
  const { path } = await converted(LLAMA, { to: "megatron-torch", tp: 2 });
  await editTorch(rankFile(path, "01"), ({ model }) =>
    model["decoder.layers.3.mlp.linear_fc1.layer_norm_weight"].data.writeFloatLE(5),
  );
  const { ok, reference, firstDivergence } = await against(path, logitsOf("llama"));
  expect([ok, reference?.ok, firstDivergence?.layer, firstDivergence?.cause]).toEqual([
    false,
    true,
    3,
    "copies differ",
  ]);
});

describe("a malformed reference is refused", () => {
  const integers = (shape: number[], value: bigint) => ({
    dtype: "I64",
    shape,
    data: Buffer.from(new BigInt64Array(shape[0] * shape[1]).fill(value).buffer),
  });
  test.each([
    ["needs the tensors input_ids and logits", (t) => delete t.logits],
    ["should be [batch, tokens]", (t) => Object.assign(t.input_ids, { shape: [24] })],
    ["should be [2, 12, 101 or more]", (t) => Object.assign(t.logits, { shape: [12, 2, 101] })],
    [
      "should be [2, 12, 101 or more]",
      (t) => Object.assign(t, { logits: rawOf([2, 12, 100], Array(2400).fill(0)) }),
    ],
    ["should be integers", (t) => Object.assign(t.input_ids, { dtype: "F64" })],
    ["should be fp32, bf16 or fp16", (t) => Object.assign(t.logits, { dtype: "I32" })],
    ["token id 101, which is out of range", (t) => Object.assign(t, { input_ids: integers([2, 12], 101n) })],
    [
      "token id -100, which is out of range",
      (t) => Object.assign(t, { input_ids: integers([2, 12], -100n) }),
    ],
    ["padded by its attention_mask", (t) => Object.assign(t, { attention_mask: integers([2, 12], 0n) })],
    ["NaN or infinite", (t) => t.logits.data.writeFloatLE(Number.NaN, 400)],
  ])("%s", async (message, edit) => {
    expect(await rejected("bad-input", against(LLAMA, referenceWith("llama", edit)))).toContain(message);
  });

  test("a sequence beyond the learned positions", async () => {
    const path = referenceWith("gpt2", (t) =>
      Object.assign(t, {
        input_ids: integers([1, 41], 1n),
        logits: rawOf([1, 41, 101], Array(4141).fill(0)),
      }),
    );
    expect(await rejected("bad-input", against(fixture("hf/gpt2"), path))).toContain("only 40 positions");
  });

  test("no file, and a file of another kind", async () => {
    const path = join(scratch(), "logits.safetensors");
    await rejected("not-found", against(LLAMA, path));
    writeFileSync(path, "These are not the logits.");
    await rejected("damaged-file", against(LLAMA, path));
  });
});
