// `verify` on quantized models: scales that no weight shows, and methods that move weights on purpose.
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { editJson, readJson } from "./support/files.js";
import {
  bitsOf,
  floatsOf,
  type Raw,
  rawOf,
  readSafetensorsFile,
  type Tensors,
  writeSafetensorsFile,
} from "./support/hf.js";
import {
  configure,
  editWeights,
  expert,
  noisyModel,
  optionsFor,
  quantized,
  UP,
} from "./support/quantized.js";
import { converted, refused } from "./support/run.js";
import { rejected, remade } from "./support/verify.js";

describe("scales that no weight shows", () => {
  const KEY_SCALE = "model.layers.1.self_attn.k_proj.k_scale";
  const edited = async (edit: (tensors: Tensors) => void) =>
    editWeights(await quantized(noisyModel(), "fp8"), edit);

  test.each([
    ["KV cache", (t) => t[KEY_SCALE].data.writeFloatLE(1e-6)],
    ["absent in B", (t) => delete t[`${UP}.input_scale`]],
  ])("are compared: %s", async (detail, edit) => {
    expect((await verify(await edited(() => {}), await edited(edit))).firstDivergence).toMatchObject({
      layer: 1,
      detail: expect.stringContaining(detail),
    });
  });

  test("are compared on every rank", async () => {
    const source = await quantized(noisyModel(), "fp8");
    const { path } = await converted(source, { to: "trtllm", tp: 2, verify: true });
    const rank = readSafetensorsFile(join(path, "rank1.safetensors"));
    rank["transformer.layers.1.mlp.proj.activation_scaling_factor"].data.writeFloatLE(1e-6);
    writeSafetensorsFile(join(path, "rank1.safetensors"), rank);
    expect((await verify(source, path)).firstDivergence?.tensor).toBe("layers.1.mlp.down.weight");
  });

  test("count for the logits on either side", async () => {
    const [source, clipped] = [
      noisyModel(),
      await edited((t) => t[`${UP}.input_scale`].data.writeFloatLE(1e-6)),
    ];
    const maxKl = 2 * (await verify(source, await edited(() => {}))).execution.logits.kl;
    expect([
      (await verify(source, clipped, { maxKl })).ok,
      (await verify(clipped, source, { maxKl })).ok,
    ]).toEqual([false, false]);
  });

  test("must be numbers above 0, of a layer that exists", async () => {
    const moved = (t) =>
      ["k", "v"].map((part) => {
        const name = `model.layers.1.self_attn.${part}_proj.${part}_scale`;
        t[name.replace(".1.", ".99.")] = t[name];
        return delete t[name];
      });
    for (const edit of [
      (t) => t[KEY_SCALE].data.writeFloatLE(Number.NaN),
      (t) => t[KEY_SCALE].data.fill(0),
      moved,
    ]) {
      expect(await refused("damaged-file", await edited(edit))).toContain("k_scale");
    }
  });

  test("may be new after calibrating again", async () => {
    const options = { to: "hf", ...optionsFor("fp8"), calibrateTokens: 3, verify: true };
    expect((await converted(await quantized(noisyModel(), "fp8"), options)).ok).toBe(true);
  });
});

test("one encoder's results must be equal, and two encoders' need not be", async () => {
  const source = noisyModel();
  const stretched = editWeights(await quantized(source, "int4"), (t) => {
    t[`${UP}.weight_scale`] = remade(t[`${UP}.weight_scale`], (old, i) => 1.02 * old[i]);
  });
  expect((await verify(await quantized(source, "int4"), stretched)).firstDivergence?.layer).toBe(1);
  const [folder, ranks] = await Promise.all(
    ["hf", "trtllm"].map((to) => quantized(source, "fp8-channel", { to, dtype: "bf16" })),
  );
  expect((await verify(folder, ranks)).ok).toBe(true);
});

test("a smoothed model passes with --calibrated, which its failure names", async () => {
  const scaled = (t, name: string, by: number) =>
    Object.assign(t, { [name]: remade(t[name], (old, i) => old[i] * (i % 2 ? by : 1)) });
  const smoothed = noisyModel({}, (t) =>
    [
      [`${UP}.weight`, 2],
      [`${UP.replace("up", "gate")}.weight`, 2],
      ["model.layers.1.post_attention_layernorm.weight", 0.5],
    ].map(([name, by]) => scaled(t, name, by)),
  );
  const [source, path] = [noisyModel(), await quantized(smoothed, "int8")];
  expect(await verify(source, path)).toMatchObject({
    ok: false,
    notices: expect.arrayContaining([expect.stringContaining("--calibrated")]),
  });
  expect((await verify(source, path, { calibrated: true })).ok).toBe(true);
});

describe("activation order", () => {
  /** Groups in their plain order, under a config that says they were reordered. */
  async function ordered(edit = (_: Tensors) => {}) {
    const path = await quantized(noisyModel({ experts: 2 }), "int4");
    const { group_0: group } = readJson(path, "config.json").quantization_config.config_groups;
    configure(path, {
      config_groups: { group_0: { ...group, weights: { ...group.weights, actorder: "group" } } },
    });
    return editWeights(path, (t) => {
      for (const [name, { shape }] of Object.entries(t).filter(([key]) => key.endsWith("weight_packed"))) {
        const groups = Int32Array.from({ length: 8 * shape[1] }, (_, i) => i >> 4);
        t[name.replace("packed", "g_idx")] = {
          dtype: "I32",
          shape: [groups.length],
          data: Buffer.from(groups.buffer),
        };
      }
      edit(t);
    });
  }

  test("needs a g_idx that names groups, to be carried too", async () => {
    const name = `${expert(0)}.weight_g_idx`;
    expect(
      await refused("tensor-mismatch", await ordered((t) => delete t[name]), { to: "hf", dtype: "fp32" }),
    ).toContain(`${name} is missing`);
    expect(await refused("damaged-file", await ordered((t) => t[name].data.writeInt32LE(999)))).toContain(
      expert(0),
    );
  });

  test("excuses a nudge, but no doubled scale and no change to a router", async () => {
    const [source, scale, router] = [
      noisyModel({ experts: 2 }),
      `${expert(0)}.weight_scale`,
      "model.layers.1.block_sparse_moe.gate.weight",
    ];
    const times = (name: string, factor: number) =>
      ordered((t) => Object.assign(t, { [name]: remade(t[name], (old, i) => old[i] * factor) }));
    expect(await verify(source, await times(scale, 1.1))).toMatchObject({ ok: true, weights: { moved: 1 } });
    for (const path of [await times(scale, 2), await times(router, 1.1)])
      expect((await verify(source, path)).firstDivergence?.layer).toBe(1);
  });
});

describe("a calibrated method is judged by execution", () => {
  /** AWQ's layout at 4 bits and groups of 32, for weights that are multiplied by `move` first. */
  function packAwq(folder: string, move: (name: string, col: number) => number) {
    const int32 = (shape: number[], words: Int32Array): Raw => ({
      dtype: "I32",
      shape,
      data: Buffer.from(words.buffer),
    });
    editJson(join(folder, "config.json"), {
      quantization_config: {
        quant_method: "awq",
        bits: 4,
        group_size: 32,
        version: "GEMM",
        zero_point: true,
      },
    });
    return editWeights(folder, (t) => {
      for (const [
        name,
        {
          shape: [rows, cols = 1],
          data,
        },
      ] of Object.entries(t)) {
        const values = floatsOf(data).map((x, i) => x * move(name, cols === 1 ? i : i % cols));
        if (!name.includes("_proj")) {
          t[name] = rawOf(t[name].shape, values);
          continue;
        }
        const [words, scale, module] = [
          new Int32Array((rows * cols) / 8),
          Math.max(...values.map(Math.abs)) / 7,
          name.slice(0, -7),
        ];
        for (const [i, x] of values.entries()) {
          const row = Math.floor(i / cols);
          words[((i % cols) * rows) / 8 + (row >> 3)] |=
            (Math.round(x / scale) + 8) << (4 * [0, 4, 1, 5, 2, 6, 3, 7][row % 8]);
        }
        delete t[name];
        t[`${module}.qweight`] = int32([cols, rows / 8], words);
        t[`${module}.qzeros`] = int32(
          [cols / 32, rows / 8],
          new Int32Array((cols * rows) / 256).fill(0x88888888),
        );
        t[`${module}.scales`] = rawOf([cols / 32, rows], Array((cols * rows) / 32).fill(scale));
      }
    });
  }
  const smoothed = (name: string, col: number) =>
    col % 2 ? 1 : /post_attention/.test(name) ? 1 / 1.5 : /(gate|up)_proj/.test(name) ? 1.5 : 1;

  test("weights that were moved pass, and a broken model does not", async () => {
    const [source, honest] = [noisyModel(), packAwq(noisyModel(), smoothed)];
    expect(await verify(source, honest)).toMatchObject({
      ok: true,
      weights: { moved: 6 },
      execution: { tolerance: { step: 0.5, kl: 0.25 } },
    });
    expect(
      (
        await verify(
          source,
          packAwq(noisyModel(), (name) => (name.includes("down_proj") ? -3 : 1)),
        )
      ).ok,
    ).toBe(false);
    expect(
      (
        await verify(
          source,
          packAwq(noisyModel(), (name) => (name.includes("lm_head") ? 1.01 : 1)),
        )
      ).firstDivergence?.tensor,
    ).toBe("head.weight");
    await rejected("cannot-run", verify(source, honest, { run: false }));
  });

  test("it is carried bit for bit", async () => {
    const source = packAwq(noisyModel(), smoothed);
    expect(bitsOf((await converted(source, { to: "hf", verify: true })).path)).toEqual(bitsOf(source));
  });
});
