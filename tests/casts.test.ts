// True conversions must pass `verify`, casts among them, and what only looks like a cast must not.
import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { fixture } from "./support/files.js";
import { floatsOf, rawOf, type Tensors, variantOf } from "./support/hf.js";
import { converted } from "./support/run.js";
import { FAMILIES, remade } from "./support/verify.js";

const weight = (layer: number, name: string) => `model.layers.${layer}.${name}.weight`;

describe("casts", () => {
  /** The fixtures' values are exact in BF16, and these are not. */
  const rough = (family: string, edit = (_: Tensors) => {}) =>
    variantOf(family, {}, (t) => {
      for (const name of Object.keys(t))
        t[name] = remade(t[name], (old, i) => old[i] * (1 + 0.01 * Math.sin(i)));
      edit(t);
    });

  test.each(FAMILIES.flatMap((family) => ["bf16", "fp16"].map((dtype) => [family, dtype])))(
    "%s in %s passes",
    async (family, dtype) => {
      const source = rough(family);
      const { path } = await converted(source, { to: "megatron-torch", tp: 2, pp: 2, dtype });
      for (const { ok, weights, execution } of [
        await verify(source, path, { tokens: 600 }),
        await verify(path, source),
      ]) {
        expect([ok, weights?.exact, execution?.tolerance.logits]).toEqual([true, 0, null]);
      }
    },
  );

  test("flipped routing is reported, and does not fail", async () => {
    const source = rough("qwen3_moe");
    const { ok, execution } = await verify(
      source,
      (await converted(source, { to: "hf", dtype: "bf16" })).path,
      { tokens: 600 },
    );
    expect(ok).toBe(true);
    expect(execution?.routingFlips).toBeGreaterThan(0);
  });

  test("two casts of one model agree with each other", async () => {
    const source = rough("llama");
    const [a, b] = await Promise.all(["bf16", "fp16"].map((dtype) => converted(source, { to: "hf", dtype })));
    expect((await verify(a.path, b.path)).ok).toBe(true);
  });

  test("truncating instead of rounding fails", async () => {
    const truncated = rough("llama", (t) => {
      const { data } = t[weight(2, "mlp.up_proj")];
      for (let at = 0; at < data.length; at += 4) data.writeUInt16LE(0, at);
    });
    const { path } = await converted(truncated, { to: "hf", dtype: "bf16" });
    expect((await verify(rough("llama"), path)).firstDivergence).toMatchObject({
      layer: 2,
      tensor: "layers.2.mlp.up.weight",
    });
  });

  test("FP32 that has passed through BF16 fails, and the cause is named", async () => {
    const source = rough("llama");
    const narrow = await converted(source, { to: "hf", dtype: "bf16" });
    const { path } = await converted(narrow.path, { to: "hf", dtype: "fp32" });
    expect(await verify(source, path)).toMatchObject({ ok: false, firstDivergence: { cause: "rounded" } });
  });

  test("values that FP16 can hardly hold pass", async () => {
    const source = rough("llama", (t) => {
      t[weight(1, "mlp.down_proj")] = rawOf(
        [32, 40],
        floatsOf(t[weight(1, "mlp.down_proj")].data).map((x) => x * 1e-6),
      );
    });
    expect((await converted(source, { to: "megatron", dtype: "fp16", verify: true })).ok).toBe(true);
  });
});

describe("true conversions pass, exactly", () => {
  const layouts = [
    { to: "hf", maxShardSize: "20kB" },
    { to: "megatron", tp: 2, maxShardSize: "20kB" },
    { to: "megatron-torch", tp: 4, pp: 2, vpp: 2, layerImpl: "local" },
    { to: "megatron-torch", pp: 2, firstStageLayers: 1, dtype: "bf16" },
  ];
  const expertLayouts = ["grouped", "sequential", "single"].map((experts) => ({
    to: "megatron-torch",
    tp: 4,
    ep: 2,
    etp: 2,
    experts,
  }));
  test.each(FAMILIES)("%s", async (family) => {
    for (const layout of [...layouts, ...(/mixtral|moe/.test(family) ? expertLayouts : [])]) {
      const { verification } = await converted(fixture(`hf/${family}`), { ...layout, verify: true });
      expect(verification, JSON.stringify(layout)).toMatchObject({
        ok: true,
        weights: { rounded: 0 },
        execution: { tolerance: { step: 1e-8 } },
      });
    }
  });

  test.each(readdirSync(fixture("megatron")).filter((name) => !/^(deepseek_v3|qwen2_moe)/.test(name)))(
    "%s",
    async (name) => {
      expect(
        (await converted(fixture(`megatron/${name}`), { to: "hf", verify: true })).verification?.ok,
      ).toBe(true);
    },
  );
});
