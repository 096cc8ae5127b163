// The forms in which checkpoints arrive, whole and damaged.
import {
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { contentOf, copyOf, digest, editJson, fixture, readJson, scratch } from "./support/files.js";
import { bitsOf, rawOf, variantOf, weightsOf } from "./support/hf.js";
import { editTorch, rankFile } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const LLAMA = fixture("hf/llama");
const LFS_POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12345\n";

describe("containers", () => {
  test.each([
    ["llama_bin", "llama"],
    ["qwen2_legacy_bin", "qwen2"],
    ["mixtral_fused", "mixtral"],
    ["qwen3_moe_mixed", "qwen3_moe"],
  ])("%s holds the tensors that save_pretrained wrote for %s", async (name, plain) => {
    const { path } = await converted(fixture(`hf/${name}`), { to: "hf" });
    expect(bitsOf(path)).toEqual(bitsOf(fixture(`hf/${plain}`)));
  });

  test("of a view into a large buffer only the view is written, in files of the predicted size", async () => {
    const planned = await converted(fixture("hf/llama_bin"), { to: "megatron-torch", tp: 2, dryRun: true });
    expect(existsSync(planned.path)).toBe(false);
    const { path, leftOut } = await converted(fixture("hf/llama_bin"), { to: "megatron-torch", tp: 2 });
    const written = Object.keys(digest(path)).map((name) => ({
      name,
      bytes: statSync(join(path, name)).size,
    }));
    expect(new Set(written)).toEqual(new Set(planned.files));
    expect(new Set(leftOut.map(({ kind }) => kind))).toEqual(new Set(["cached buffer"]));
  });

  test("a file stands for its folder, and a lone file takes its config from --assets", async () => {
    const expected = contentOf((await converted(LLAMA, { to: "megatron" })).path);
    expect(contentOf((await converted(join(LLAMA, "model.safetensors"), { to: "megatron" })).path)).toEqual(
      expected,
    );
    const lone = join(scratch(), "weights.safetensors");
    cpSync(join(LLAMA, "model.safetensors"), lone);
    expect(await refused("not-found", lone)).toContain("--assets");
    expect(contentOf((await converted(lone, { to: "megatron", assets: LLAMA })).path)).toEqual(expected);
  });

  test("a base model's names, without their prefix, are read", async () => {
    const source = variantOf("gpt2", {}, (tensors) => {
      for (const name of Object.keys(tensors)) {
        tensors[name.replace("transformer.", "")] = tensors[name];
        delete tensors[name];
      }
      tensors["h.0.attn.bias"] = rawOf([1, 1, 1, 1], [1]);
    });
    expect(bitsOf((await converted(source, { to: "hf" })).path)).toEqual(bitsOf(fixture("hf/gpt2")));
  });

  test("weights above --max-shard-size become shards with an index", async () => {
    const { path, files } = await converted(LLAMA, { to: "hf", maxShardSize: "60kB" });
    const shards = files.map(({ name }) => name).filter((name) => name.endsWith(".safetensors"));
    expect(shards).toEqual([1, 2, 3].map((i) => `model-0000${i}-of-00003.safetensors`));
    const { metadata, weight_map } = readJson(path, "model.safetensors.index.json");
    expect(Object.keys(weight_map).sort()).toEqual(Object.keys(weightsOf(LLAMA)).sort());
    expect(metadata.total_size).toBe(
      Object.values(weightsOf(LLAMA)).reduce((total, { data }) => total + data.length, 0),
    );
  });
});

describe("lost and surplus tensors", () => {
  const broken = () =>
    variantOf("llama", {}, (tensors) => {
      delete tensors["model.layers.2.mlp.up_proj.weight"];
      tensors["model.layers.1.mystery.weight"] = rawOf([1], [1]);
      tensors["model.norm.weight"] = rawOf([3], [1, 2, 3]);
    });

  test("one message names the missing, the surplus and the misshapen, and the source is untouched", async () => {
    const source = broken();
    const before = digest(source);
    const message = await refused("tensor-mismatch", source);
    expect(message).toContain("model.safetensors: model.layers.2.mlp.up_proj.weight is missing");
    expect(message).toContain("--drop 'model.layers.1.mystery.weight'");
    expect(message).toMatch(/model\.norm\.weight has shape \[3\], but the config implies \[32\]/);
    expect(digest(source)).toEqual(before);
  });

  test("--drop leaves out and reports a surplus tensor, but not one that is needed", async () => {
    const source = variantOf("llama", {}, (tensors) => {
      tensors["value_head.weight"] = rawOf([2], [1, 2]);
    });
    const { leftOut, said } = await converted(source, { to: "hf", drop: ["value_*", "nothing*"] });
    expect(leftOut).toEqual([{ name: "value_head.weight", kind: "dropped", bytes: 8 }]);
    expect(said).toContain("nothing* matches nothing");
    expect(await refused("tensor-mismatch", LLAMA, { to: "hf", drop: ["model.norm.*"] })).toContain(
      "the model needs it",
    );
  });

  test("a lost expert is named in the style of its file", async () => {
    const fused = variantOf(
      "mixtral_fused",
      {},
      (tensors) => delete tensors["model.layers.1.mlp.experts.down_proj"],
    );
    expect(await refused("tensor-mismatch", fused)).toContain(
      "model.layers.1.mlp.experts.down_proj is missing",
    );
    const single = variantOf(
      "mixtral",
      {},
      (tensors) => delete tensors["model.layers.1.block_sparse_moe.experts.3.w2.weight"],
    );
    expect(await refused("tensor-mismatch", single)).toContain("experts.3.w2.weight is missing");
  });

  test("FP8 weights are refused, and not copied without their scales", async () => {
    const source = variantOf("llama", {}, (tensors) => {
      const { shape } = tensors["lm_head.weight"];
      tensors["lm_head.weight"] = { dtype: "F8_E4M3", shape, data: Buffer.alloc(shape[0] * shape[1]) };
    });
    expect(await refused("tensor-mismatch", source)).toContain("lm_head.weight is fp8_e4m3");
  });

  test("a copy that one rank lacks is missed, though the others have it", async () => {
    const { path } = await converted(LLAMA, { to: "megatron-torch", tp: 2 });
    await editTorch(rankFile(path, "01"), ({ model }) => delete model["decoder.final_layernorm.weight"]);
    expect(await refused("tensor-mismatch", path)).toContain(
      "mp_rank_01/model_optim_rng.pt: decoder.final_layernorm.weight is missing",
    );
  });
});

describe("damaged Hugging Face folders", () => {
  const LAST = "model-00003-of-00003.safetensors";
  const INDEX = "model.safetensors.index.json";
  const relocate = (folder: string, shard?: string) => {
    const entries = Object.entries(readJson(folder, INDEX).weight_map);
    const moved = entries.map(([name, file]) => [name, file === LAST ? shard : file]);
    editJson(join(folder, INDEX), { weight_map: Object.fromEntries(moved) });
  };

  test.each([
    [
      "truncated",
      "damaged-file",
      (f: string) => truncateSync(join(f, LAST), statSync(join(f, LAST)).size - 1),
      "is truncated",
    ],
    ["empty", "damaged-file", (f: string) => truncateSync(join(f, LAST), 0), "is truncated"],
    [
      "an LFS pointer",
      "damaged-file",
      (f: string) => writeFileSync(join(f, LAST), LFS_POINTER),
      "git lfs pull",
    ],
    [
      "an error page",
      "damaged-file",
      (f: string) => writeFileSync(join(f, LAST), "<html>Not found</html>"),
      "not a safetensors",
    ],
    ["missing from the disk", "not-found", (f: string) => rmSync(join(f, LAST)), "missing"],
    ["missing from the index", "damaged-file", (f: string) => relocate(f), "lists no tensor"],
    ["outside the folder", "damaged-file", (f: string) => relocate(f, `../${LAST}`), "not a file inside"],
  ] as const)("a last shard that is %s is named", async (_, code, damage, cause) => {
    const { path } = await converted(LLAMA, { to: "hf", maxShardSize: "60kB" });
    damage(path);
    const message = await refused(code, path);
    expect(message).toContain(LAST);
    expect(message).toContain(cause);
  });

  test.each(["llama_bin/pytorch_model.bin", "qwen2_legacy_bin/pytorch_model-00002-of-00002.bin"])(
    "%s cut short is named",
    async (name) => {
      const [folder, file] = name.split("/");
      const path = join(copyOf(`hf/${folder}`), file);
      truncateSync(path, statSync(path).size - 100);
      expect(await refused("damaged-file", join(path, ".."))).toContain(`${file} is truncated`);
    },
  );

  test("a folder that is no checkpoint, and a path that is nothing", async () => {
    expect(await refused("unknown-format", scratch())).toContain("model.safetensors");
    expect(await refused("not-found", join(scratch(), "absent"))).toContain("does not exist");
  });

  test("a folder above a checkpoint, and a model's web page, lead to the right name", async () => {
    const run = scratch();
    for (const name of ["checkpoint-500", "snapshots/abc"])
      cpSync(LLAMA, join(run, name), { recursive: true });
    mkdirSync(join(run, "logs"));
    expect(await refused("unknown-format", run)).toContain(
      `inside it: ${run}/checkpoint-500, ${run}/snapshots/abc.`,
    );
    expect(await refused("not-found", "https://huggingface.co/org/name/tree/main")).toContain(
      "id: org/name.",
    );
  });
});

describe("Megatron folders", () => {
  test("the root, an iteration's folder and a rank's file give the same, hf/ included", async () => {
    const { path } = await converted(LLAMA, { to: "megatron-torch", tp: 2 });
    const expected = digest((await converted(path, { to: "hf" })).path);
    expect(expected).toHaveProperty(["tokenizer.json"]);
    for (const source of [join(path, "release"), rankFile(path, "01")]) {
      expect(digest((await converted(source, { to: "hf" })).path)).toEqual(expected);
    }
  });

  test("the tracker file or --iteration chooses, and nothing else does", async () => {
    const root = copyOf("megatron/llama_dist_tp2_pp2");
    cpSync(fixture("megatron/qwen3_torch_pp2_vpp2/iter_0000001"), join(root, "iter_0000020"), {
      recursive: true,
    });
    writeFileSync(join(root, "latest_checkpointed_iteration.txt"), "1\r\n");
    expect((await converted(root, { to: "hf" })).source).toMatchObject({ iteration: 1, family: "llama" });
    expect((await converted(root, { to: "hf", iteration: 20 })).source).toMatchObject({
      iteration: 20,
      family: "qwen3",
    });
    expect(await refused("not-found", root, { to: "hf", iteration: 5 })).toContain("can choose 20, 1");
    rmSync(join(root, "latest_checkpointed_iteration.txt"));
    expect(await refused("not-found", root)).toContain("--iteration");
  });

  test.each([
    ["gpt2_torch_tp2_pp2_tied", "mp_rank_01_001"],
    ["gpt2_torch_tp2_pp2_tied", "mp_rank_00_000"],
    ["mixtral_torch_te_grouped_tp2_ep2_etp1", "mp_rank_01_001/model_optim_rng.pt"],
    ["llama_dist_tp2_pp2", "__3_0.distcp"],
  ])("%s without %s is refused by that name", async (name, part) => {
    const root = copyOf(`megatron/${name}`);
    rmSync(join(root, "iter_0000001", part), { recursive: true });
    expect(await refused("not-found", root)).toContain(part);
  });

  test.each([
    ["llama_dist_tp2_pp2", "__2_0.distcp"],
    ["llama_dist_tp2_pp2", ".metadata"],
    ["gpt2_torch_tp2_pp2_tied", "mp_rank_01_000/model_optim_rng.pt"],
  ])("%s with %s truncated or an LFS pointer is refused by that name", async (name, part) => {
    const root = copyOf(`megatron/${name}`);
    const path = join(root, "iter_0000001", part);
    writeFileSync(path, readFileSync(path).subarray(0, 2000));
    expect(await refused("damaged-file", root)).toContain(`${part} is truncated`);
    writeFileSync(path, LFS_POINTER);
    expect(await refused("damaged-file", root)).toContain(`${part} is a Git LFS pointer`);
  });

  test("a rank of another save, or of another layout, is refused", async () => {
    const { path } = await converted(LLAMA, { to: "megatron-torch", pp: 2 });
    await editTorch(rankFile(path, "00_001"), ({ state }) => state.set("iteration", 500));
    expect(await refused("damaged-file", path)).toContain("from iteration 500");
    mkdirSync(join(path, "release/mp_rank_00_002"));
    renameSync(rankFile(path, "00_001"), rankFile(path, "00_002"));
    expect(await refused("not-found", path)).toMatch(/00_001.*is missing[\s\S]*00_002.*not of this layout/);
  });
});
