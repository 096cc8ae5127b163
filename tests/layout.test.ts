// Where each element lands in Megatron's rank files. Expected bytes are cut by hand from the source's tensors.
import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { fixture } from "./support/files.js";
import { bitsOf, countingModel, floatsOf, type Raw, rowsOf, weightsOf } from "./support/hf.js";
import { editTorch, loadTorch, rankFile } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const to = "megatron-torch";
const same = (actual: Raw, ...parts: Buffer[]) =>
  expect(floatsOf(actual.data)).toEqual(floatsOf(Buffer.concat(parts)));
const rankOf = async (root: string, rank: string) => (await loadTorch(rankFile(root, rank))).model;
const comesBack = async (path: string, source: string) =>
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(source));

describe("tensor parallelism", () => {
  test("each rank holds its gate slice, then its up slice, and a bias follows its weight", async () => {
    const { folder, tensors } = countingModel({ biases: true });
    const { path } = await converted(folder, { to, tp: 2 });
    const second = await rankOf(path, "01");
    for (const parameter of ["weight", "bias"]) {
      const [gate, up] = ["gate", "up"].map(
        (part) => tensors[`model.layers.1.mlp.${part}_proj.${parameter}`],
      );
      same(second[`decoder.layers.1.mlp.linear_fc1.${parameter}`], rowsOf(gate, 10, 20), rowsOf(up, 10, 20));
      const merged = await rankOf((await converted(path, { to })).path, "00");
      same(merged[`decoder.layers.1.mlp.linear_fc1.${parameter}`], gate.data, up.data);
    }
    same(second["decoder.layers.1.mlp.linear_fc2.bias"], tensors["model.layers.1.mlp.down_proj.bias"].data);
  });

  test("with fewer KV heads than ranks, the interleaved rows are cut plainly, bias too", async () => {
    const { folder, tensors } = countingModel({ heads: 8, kvHeads: 2, headDim: 6, biases: true });
    const { path, said } = await converted(folder, { to, tp: 4 });
    const [third, fourth] = [await rankOf(path, "02"), await rankOf(path, "03")];
    for (const parameter of ["weight", "bias"]) {
      const [q, k, v] = [..."qkv"].map(
        (part) => tensors[`model.layers.0.self_attn.${part}_proj.${parameter}`],
      );
      const name = `decoder.layers.0.self_attention.linear_qkv.${parameter}`;
      same(third[name], rowsOf(q, 24, 42));
      same(fourth[name], rowsOf(q, 42, 48), rowsOf(k, 6, 12), rowsOf(v, 6, 12));
    }
    expect(said).toContain("0.16");
    await comesBack(path, folder);
  });

  test("a head size other than hidden / heads is honoured", async () => {
    const { path } = await converted(countingModel({ hidden: 12, heads: 4, headDim: 10 }).folder, {
      to,
      tp: 2,
    });
    const { args, model } = await loadTorch(rankFile(path, "00"));
    expect(args.get("kv_channels")).toBe(10);
    expect(model["decoder.layers.0.self_attention.linear_proj.weight"].shape).toEqual([12, 20]);
  });

  test("a square matrix is split by its format's axis", async () => {
    const { folder, tensors } = countingModel({ hidden: 12, width: 12 });
    const second = await rankOf((await converted(folder, { to, tp: 2 })).path, "01");
    const down = floatsOf(tensors["model.layers.0.mlp.down_proj.weight"].data);
    expect(floatsOf(second["decoder.layers.0.mlp.linear_fc2.weight"].data)).toEqual(
      down.filter((_, i) => i % 12 >= 6),
    );
  });

  test("a square Conv1D matrix is transposed all the same", async () => {
    const { shape, data } = weightsOf(fixture("hf/gpt2"))["transformer.h.0.attn.c_proj.weight"];
    const [size, stored] = [shape[0], floatsOf(data)];
    const rank = await rankOf((await converted(fixture("hf/gpt2"), { to })).path, "00");
    const transposed = stored.map((_, i) => stored[(i % size) * size + Math.floor(i / size)]);
    expect(floatsOf(rank["decoder.layers.0.self_attention.linear_proj.weight"].data)).toEqual(transposed);
  });
});

describe("experts", () => {
  test("the rank files come from the grid, and are not TP × EP", async () => {
    const { folder, tensors } = countingModel({ experts: 4 });
    const { path } = await converted(folder, { to, tp: 2, ep: 2, etp: 1 });
    expect(readdirSync(join(path, "release"))).toEqual(["mp_rank_00_000", "mp_rank_01_001"]);
    const down = tensors["model.layers.0.block_sparse_moe.experts.3.w2.weight"];
    same((await rankOf(path, "01_001"))["decoder.layers.0.mlp.experts.linear_fc2.weight1"], down.data);
  });

  test("weight10 of the second EP rank is expert 22 of 24", async () => {
    const { folder, tensors } = countingModel({ experts: 24, layers: 1 });
    const { path } = await converted(folder, { to, ep: 2 });
    const down = tensors["model.layers.0.block_sparse_moe.experts.22.w2.weight"];
    same((await rankOf(path, "00_001"))["decoder.layers.0.mlp.experts.linear_fc2.weight10"], down.data);
    await comesBack(path, folder);
  });

  test("a single parameter is a stack of experts, and is also read flat", async () => {
    const { folder, tensors } = countingModel({ experts: 4, layers: 1 });
    const { path } = await converted(folder, { to, ep: 2, experts: "single" });
    const fc1 = (await rankOf(path, "00_001"))["decoder.layers.0.mlp.experts.linear_fc1.weight"];
    expect(fc1.shape).toEqual([2, 40, 12]);
    const parts = ["2.w1", "2.w3", "3.w1", "3.w3"];
    same(fc1, ...parts.map((part) => tensors[`model.layers.0.block_sparse_moe.experts.${part}.weight`].data));
    await editTorch(rankFile(path, "00_001"), ({ model }) => {
      model["decoder.layers.0.mlp.experts.linear_fc1.weight"].shape = [80, 12];
      model["decoder.layers.0.mlp.experts.linear_fc2.weight"].shape = [24, 20];
    });
    await comesBack(path, folder);
  });

  test("ranks that Megatron does not save may be absent", async () => {
    const { folder } = countingModel({ experts: 6, layers: 1 });
    const { path } = await converted(folder, { to, tp: 2, ep: 3, etp: 1 });
    for (const rank of ["01_000", "00_001", "01_002"])
      rmSync(join(path, "release", `mp_rank_${rank}`), { recursive: true });
    await comesBack(path, folder);
  });
});

test("virtual stages go round the ranks, with a resized last stage and 12 layers", async () => {
  const { folder, tensors } = countingModel({ layers: 12 });
  const { path } = await converted(folder, { to, pp: 2, vpp: 2, lastStageLayers: 4 });
  const expected = {
    "00_000": [
      [0, 1, 2, 3],
      [6, 7, 8, 9],
    ],
    "00_001": [
      [4, 5],
      [10, 11],
    ],
  };
  for (const [rank, chunks] of Object.entries(expected)) {
    const { tensorsOf } = await loadTorch(rankFile(path, rank));
    for (const [chunk, layers] of chunks.entries()) {
      const stored = Object.values(tensorsOf(`model${chunk}`)).filter(({ name }) =>
        name.endsWith("fc2.weight"),
      );
      expect(stored.map(({ name }) => name)).toEqual(
        layers.map((_, i) => `decoder.layers.${i}.mlp.linear_fc2.weight`),
      );
      for (const [i, layer] of layers.entries())
        same(stored[i], tensors[`model.layers.${layer}.mlp.down_proj.weight`].data);
    }
  }
  await comesBack(path, folder);
  await comesBack((await converted(folder, { to })).path, folder);
});

describe("replicas", () => {
  const NORM = "decoder.layers.1.mlp.linear_fc1.layer_norm_weight";
  async function drifted() {
    const { folder } = countingModel();
    const { path } = await converted(folder, { to, tp: 2 });
    await editTorch(rankFile(path, "01"), ({ model }) => {
      model[NORM].data.writeFloatLE(model[NORM].data.readFloatLE(12) + 0.5, 12);
    });
    return { folder, path };
  }

  test("a norm that differs between two ranks is refused, naming both", async () => {
    const message = await refused("replicas-differ", (await drifted()).path);
    for (const word of [NORM, "mp_rank_00", "mp_rank_01", "[3]", "--replicas first"])
      expect(message).toContain(word);
  });

  test("--replicas first takes the first and reports by how much they differ", async () => {
    const { folder, path } = await drifted();
    const result = await converted(path, { to: "hf", replicas: "first" });
    expect(result.drift).toEqual([{ name: NORM, tensor: "layers.1.mlp_norm.weight", maxDifference: 0.5 }]);
    expect(bitsOf(result.path)).toEqual(bitsOf(folder));
  });
});

test.each([
  [{ tp: 3 }, /--tp 3 does not divide 4 attention heads.*Sizes that work: 1, 2, 4\./],
  [{ pp: 4 }, /--pp 4 does not divide 6 layers\. Sizes that work: 1, 2, 3, 6\./],
  [{ pp: 2, vpp: 2 }, /--vpp 2 does not divide the layers of each stage \(3, 3\)\. Sizes that work: 1, 3\./],
  [{ pp: 2, firstStageLayers: 6 }, /6 layers with 6 on the first stage/],
  [{ pp: 2, firstStageLayers: 2, lastStageLayers: 2 }, /Sizes that work: 3, 4\./],
  [{ vpp: 2 }, /need --pp 2/],
  [{ ep: 4 }, /--ep 4 does not divide 6 experts\. Sizes that work: 1, 2, 3, 6\./],
  [{ tp: 1, etp: 2 }, /ETP 2 with TP 1 cannot be stored.*--to megatron/],
  [{ tp: 3, pp: 4, ep: 4 }, /--tp 3[\s\S]*--ep 4[\s\S]*--etp 3[\s\S]*--pp 4/],
])("the layout %j is refused, with sizes that work", async (layout, message) => {
  expect(
    await refused("bad-layout", countingModel({ layers: 6, experts: 6 }).folder, { to, ...layout }),
  ).toMatch(message);
});

test("a layout is refused where it has no meaning", async () => {
  expect(await refused("bad-layout", fixture("hf/llama"), { to, ep: 2 })).toContain("has none");
  expect(await refused("bad-layout", fixture("hf/llama"), { to: "hf", tp: 2 })).toContain("--tp");
});
