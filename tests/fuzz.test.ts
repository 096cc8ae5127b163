// Damaged files give a result or a coded error, in little time and memory. SHARDSMITH_FUZZ=20 runs it longer.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { range } from "../src/base/collections.js";
import { decodeModel, encodeModel } from "../src/containers/onnx/proto.js";
import { unpickle } from "../src/containers/pickle/read.js";
import { fieldsOf } from "../src/containers/pickle/values.js";
import { readSafetensors } from "../src/containers/safetensors.js";
import { parseSentencePiece } from "../src/containers/sentencepiece.js";
import { readTorchArchive } from "../src/containers/torch/read.js";
import { type ConvertOptions, convert, inspect, ShardsmithError } from "../src/index.js";
import { copyOf, fixture, fresh } from "./support/files.js";
import { editArgs } from "./support/megatron.js";
import {
  Dice,
  damageBytes,
  damageJson,
  damageLegacyTorch,
  damagePickle,
  damageSafetensors,
  damageTorch,
  damageTree,
  damageZipRecords,
  FUZZ_FACTOR,
  inMemory,
} from "./support/mutate.js";
import { converted } from "./support/run.js";
import { sentencePiece } from "./support/sentencepiece.js";

type Damage = (bytes: Buffer, dice: Dice) => Uint8Array | Promise<Uint8Array>;

/** Caps against a runaway, far above what any case takes. The seconds are the CPU's, so a busy machine is no matter. */
const [MOST_SECONDS, MOST_MEMORY_KIB] = [5, 1 << 20];
const timeout = 120_000 * FUZZ_FACTOR;

async function fuzz(
  seeds: number,
  original: Buffer,
  damage: Damage,
  read: (bytes: Buffer, dice: Dice) => unknown,
) {
  const faults: string[] = [];
  let refusals = 0;
  for (const seed of range(seeds * FUZZ_FACTOR)) {
    const dice = new Dice(seed);
    const bytes = Buffer.from(await damage(original, dice));
    const before = process.cpuUsage();
    try {
      await read(bytes, dice);
    } catch (error) {
      if (error instanceof ShardsmithError && error.code !== "internal") refusals++;
      else faults.push(`seed ${seed}: ${(((error as Error).cause ?? error) as Error).stack}`);
    }
    if (process.cpuUsage(before).user > MOST_SECONDS * 1e6) faults.push(`seed ${seed} is slow`);
    expect(process.resourceUsage().maxRSS, `memory after seed ${seed}`).toBeLessThan(MOST_MEMORY_KIB);
  }
  expect(faults).toEqual([]);
  return refusals;
}

async function readTensors(bytes: Buffer) {
  const archive = await readTorchArchive(inMemory(bytes));
  for (const [name, value] of fieldsOf(archive.root)) archive.tensor(String(name), value);
}

function damageOnnx(bytes: Buffer, dice: Dice) {
  if (dice.below(3) === 0) return damageBytes(bytes, dice);
  const model = decodeModel(bytes, "file");
  damageTree(dice.pick([model.graph?.initializer, model.graph?.initializer, model]), dice);
  try {
    return encodeModel(model);
  } catch {
    return damageBytes(bytes, dice); // Protobuf has no form for a value of the wrong type.
  }
}

const anywhere: Damage = (bytes, dice) => damageBytes(bytes, dice);
const LEGACY_SHARD = "pytorch_model-00002-of-00002.bin";
const DIST = "megatron/mixtral_dist_tp2_ep2";
const bytesOf = (name: string) => readFileSync(fixture(name));

describe("each reader", { timeout }, () => {
  test.each<[string, Buffer, Damage, (bytes: Buffer) => unknown]>([
    [
      "safetensors",
      bytesOf("hf/llama/model.safetensors"),
      damageSafetensors,
      (b) => readSafetensors(inMemory(b)),
    ],
    ["zip", bytesOf("hf/llama_bin/pytorch_model.bin"), damageZipRecords, readTensors],
    ["torch", bytesOf("hf/llama_bin/pytorch_model.bin"), damageTorch, readTensors],
    ["legacy torch", bytesOf(`hf/qwen2_legacy_bin/${LEGACY_SHARD}`), damageLegacyTorch, readTensors],
    ["pickle", bytesOf(`${DIST}/iter_0000001/.metadata`), anywhere, (bytes) => unpickle(bytes, "file")],
    ["SentencePiece", Buffer.from(sentencePiece()), anywhere, (bytes) => parseSentencePiece(bytes, "file")],
  ])("%s", async (_name, original, damage, read) => {
    expect(await fuzz(40, original, damage, read)).toBeGreaterThan(0);
  });
});

const copy = (name: string) => async () => copyOf(name);
const made = (name: string, options: ConvertOptions) => async () =>
  (await converted(fixture(name), options)).path;

async function withSentencePiece() {
  const path = await made("hf/llama", { to: "megatron" })();
  rmSync(join(path, "hf"), { recursive: true });
  await editArgs(path, { vocab_size: null });
  writeFileSync(join(path, "tokenizer.model"), sentencePiece());
  return path;
}

const TARGETS: ConvertOptions[] = [{ to: "hf" }, { to: "megatron" }, { to: "megatron-torch", tp: 2 }];
const RANK = "iter_0000001/mp_rank_00_000/model_optim_rng.pt";

describe("inspect and convert", { timeout }, () => {
  test.each<[string, () => Promise<string>, Damage]>([
    ["model.safetensors", copy("hf/mixtral"), damageSafetensors],
    ["config.json", copy("hf/deepseek_v3"), damageJson],
    ["pytorch_model.bin", copy("hf/llama_bin"), damageTorch],
    [LEGACY_SHARD, copy("hf/qwen2_legacy_bin"), damageLegacyTorch],
    ["pytorch_model.bin.index.json", copy("hf/qwen2_legacy_bin"), damageJson],
    [RANK, copy("megatron/gpt2_torch_tp2_pp2_tied"), damageTorch],
    ["iter_0000001/.metadata", copy(DIST), damagePickle],
    ["iter_0000001/__0_0.distcp", copy(DIST), damageZipRecords],
    ["release/common.pt", made("hf/mixtral", { to: "megatron" }), damageTorch],
    ["config.json", made("hf/mixtral", { to: "trtllm", tp: 2 }), damageJson],
    ["model.onnx", made("hf/llama", { to: "onnx" }), damageOnnx],
    ["tokenizer.model", withSentencePiece, anywhere],
  ])("%s (%#)", async (name, make, damage) => {
    const [source, destination] = [await make(), fresh()];
    const path = join(source, name);
    await fuzz(4, readFileSync(path), damage, async (bytes, dice) => {
      writeFileSync(path, bytes);
      if (dice.below(3) === 0) return inspect(source, { tensors: true });
      rmSync(destination, { recursive: true, force: true });
      return convert(source, destination, dice.pick(TARGETS));
    });
  });
});
