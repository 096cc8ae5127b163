// `verify A`: a copy against its manifest, and whether it is complete and finite.
import {
  appendFileSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeVerification } from "../src/cli/reports.js";
import { type ConvertOptions, type Progress, verify } from "../src/index.js";
import { copyOf, digest, fixture, scratch } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { MANIFEST } from "./support/jobs.js";
import { editTorch, loadTorch, rankFile } from "./support/megatron.js";
import { editWeights, noisyModel, quantized, UP } from "./support/quantized.js";
import { converted, statusAndJson } from "./support/run.js";
import { rejected, remade } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const RANKS: ConvertOptions = { to: "megatron-torch", tp: 2 };

const written = async (options: ConvertOptions, source = LLAMA) => (await converted(source, options)).path;

function flipBit(path: string, offset = statSync(path).size >> 1) {
  const bytes = readFileSync(path);
  bytes[offset] ^= 1;
  writeFileSync(path, bytes);
}

test.each<[ConvertOptions, string]>([
  [{ to: "hf" }, "model.safetensors"],
  [{ to: "megatron" }, "release/__0_0.distcp"],
  [RANKS, "release/mp_rank_01/model_optim_rng.pt"],
  [{ to: "trtllm", tp: 2 }, "rank1.safetensors"],
  [{ to: "onnx" }, "model.onnx"],
])("%j passes, and fails by name once %s is changed, cut or lost", async (options, file) => {
  const root = await written(options);
  const files = Object.keys(digest(root)).length - 1;
  expect(await verify(root)).toMatchObject({
    ok: true,
    manifest: { ok: true, files, differences: [], unlisted: [] },
    completeness: { ok: true, members: 0 },
    weights: { tensors: 39, exact: 39 },
    execution: null,
  });
  const damages = { changed: flipBit, truncated: (path: string) => truncateSync(path, 100), missing: rmSync };
  for (const [kind, damage] of Object.entries(damages)) {
    damage(join(root, file));
    expect(await statusAndJson("verify", root)).toMatchObject([
      1,
      { manifest: { differences: [{ file, kind }] } },
    ]);
  }
});

test("any part of an output stands for all of it, and what is added does not fail", async () => {
  const root = await written(RANKS);
  const link = join(scratch(), "latest");
  symlinkSync(join(root, "release"), link);
  mkdirSync(join(root, "logs"));
  writeFileSync(join(root, "release/.DS_Store"), "");
  expect(await verify(root)).toMatchObject({
    ok: true,
    manifest: { unlisted: ["logs/", "release/.DS_Store"] },
  });
  appendFileSync(join(root, "hf/tokenizer.json"), "\n");
  for (const path of [join(root, "release"), rankFile(root, "01"), join(root, MANIFEST), link]) {
    expect(await verify(path), path).toMatchObject({
      completeness: { ok: true },
      manifest: { differences: [{ file: "hf/tokenizer.json", kind: "changed" }] },
      firstDivergence: { check: "manifest" },
    });
  }
});

test("the text and the reports name a file of a checkpoint that no longer opens", async () => {
  const root = await written({ to: "hf" });
  rmSync(join(root, "model.safetensors"));
  for (const [name, expected] of [
    ["r.xml", /name="manifest"><failure[^>]*>[^<]*model.safetensors is missing/],
    ["r.md", /## manifest: failed[^#]*model.safetensors is missing/],
  ] as const) {
    const report = join(scratch(), name);
    const result = await verify(root, undefined, { report });
    expect(readFileSync(report, "utf8")).toMatch(expected);
    expect(result).toMatchObject({ a: { path: root }, weights: null });
    expect(describeVerification(result).at(-1)).toContain("FAILED. Not as written: model.safetensors.");
  }
});

test("a damaged manifest is said so, and a comparison does not read it", async () => {
  const root = await written({ to: "hf" });
  truncateSync(join(root, MANIFEST), 50);
  expect(await rejected("damaged-file", verify(root))).toMatch(/manifest of .* is damaged/);
  expect(await verify(root, LLAMA, { run: false })).toMatchObject({ ok: true, manifest: null });
});

test.each(["hf/llama_bin", "megatron/llama_dist_tp2_pp2", "megatron/gpt2_torch_tp2_pp2_tied"])(
  "%s has no manifest, and passes by the CRCs that torch stored",
  async (name) => {
    const { ok, manifest, completeness, notices } = await verify(fixture(name));
    expect([ok, manifest]).toEqual([true, null]);
    expect(completeness?.members).toBeGreaterThan(0);
    expect(notices.join()).toContain(`No ${MANIFEST}`);
  },
);

test("without a manifest, a flipped bit in a zip member, a cut file and a lost tensor fail", async () => {
  const root = copyOf("megatron/gpt2_torch_tp2_pp2_tied");
  const path = join(root, "iter_0000001/mp_rank_01_000/model_optim_rng.pt");
  const name = "decoder.layers.0.mlp.linear_fc1.weight";
  flipBit(path, readFileSync(path).indexOf((await loadTorch(path)).model[name].data));
  const problemsOf = async (source: string) => (await verify(source)).completeness?.problems.join("\n");
  expect(await problemsOf(root)).toMatch(`mp_rank_01_000/model_optim_rng.pt is damaged: the data of ${name}`);
  truncateSync(path, 2000);
  expect(await problemsOf(root)).toContain("mp_rank_01_000/model_optim_rng.pt is truncated");
  const headless = variantOf("llama", {}, (tensors) => delete tensors["model.norm.weight"]);
  expect(await problemsOf(headless)).toContain("model.norm.weight is missing");
  await rejected("not-found", verify(root, undefined, { iteration: 7 }));
  await rejected("unknown-format", verify(scratch()));
});

test.each([Number.NaN, -Infinity])("%d is found by tensor and layer, once", async (value) => {
  const name = "model.layers.2.input_layernorm.weight";
  const source = variantOf("llama", {}, (tensors) => {
    tensors[name] = remade(tensors[name], (old, i) => (i === 5 ? value : old[i]));
  });
  expect(await verify(await written(RANKS, source))).toMatchObject({
    ok: false,
    manifest: { ok: true },
    weights: { exact: 38, differences: [{ layer: 2, detail: expect.stringContaining(`[5] is ${value}`) }] },
    firstDivergence: { layer: 2, cause: "not finite" },
  });
});

test.each(["weight_scale", "input_scale"])("a quantized model's %s must be finite", async (part) => {
  const root = await quantized(noisyModel(), "fp8");
  rmSync(join(root, MANIFEST), { force: true });
  expect((await verify(root)).ok).toBe(true);
  editWeights(root, (tensors) => {
    tensors[`${UP}.${part}`] = remade(tensors[`${UP}.${part}`], () => Number.NaN);
  });
  expect((await verify(root)).weights?.differences).toMatchObject([
    { tensor: "layers.1.mlp.up.weight", layer: 1, cause: "not finite" },
  ]);
});

test("copies must agree, unless --replicas first accepts them", async () => {
  const root = await written(RANKS);
  rmSync(join(root, MANIFEST));
  await editTorch(rankFile(root, "01"), ({ model }) => model["decoder.final_layernorm.weight"].data.fill(0));
  expect((await verify(root)).firstDivergence?.cause).toBe("copies differ");
  expect((await verify(root, undefined, { replicas: "first" })).ok).toBe(true);
});

test("the CRCs report their progress, and can be stopped", async () => {
  const [root, seen, stop] = [await written({ to: "hf" }), [] as Progress[], new AbortController()];
  const { manifest } = await verify(root, undefined, { onProgress: (progress) => seen.push(progress) });
  expect(seen).toContainEqual({ phase: "checksum", bytesDone: manifest?.bytes, bytesTotal: manifest?.bytes });
  await rejected("aborted", verify(root, undefined, { signal: stop.signal, onProgress: () => stop.abort() }));
});
