// Command lines as the other converters document them, with tiny models in the place of the real ones.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { convert, inspect, verify } from "../src/index.js";
import { contentOf, fixture, fresh, readJson } from "./support/files.js";
import { countingModel } from "./support/hf.js";
import { command } from "./support/terminal.js";

const [LLAMA, MIXTRAL] = [fixture("hf/llama"), fixture("hf/mixtral")];
const RANKS = fixture("megatron/llama_torch_te_tp2_pp3_uneven");

async function compat(line: string, source: string, ...more: string[]) {
  const out = fresh();
  const words = line.split(/\s+/).map((word) => word.replace("SRC", source).replace("DST", out));
  const { status, stdout } = await command("compat", ...words, ...more, "--json");
  return { status, out, ...JSON.parse(stdout) };
}

const MEGATRON = "python tools/checkpoint/convert.py --model-type GPT --load-dir SRC --save-dir DST";
const FROM_HF = `${MEGATRON} --loader llama_mistral --tokenizer-model SRC`;
const GAUDI = "tools/checkpoint/convert_mlm_to_hf_checkpoint.py --load-path SRC --save-path DST";
const BRIDGE = "examples/conversion/convert_checkpoints.py";
const TRTLLM = "convert_checkpoint.py --model_dir SRC --output_dir DST";
const CT2 = "ct2-transformers-converter --model SRC --output_dir DST";
const [tp, pp, ep] = ["tensor", "pipeline", "expert"].map((kind) => `--target-${kind}-parallel-size`);

test.each([
  [
    `${FROM_HF} --bf16 --saver core ${tp} 2 --checkpoint-type hf --model-size llama3`,
    LLAMA,
    "--to megatron-torch --tp 2 --pp 1 --dtype bf16",
  ],
  [
    `${FROM_HF} --saver mcore --saver-transformer-impl local ${pp}=2 --make-vocab-size-divisible-by 128`,
    LLAMA,
    "--to megatron-torch --tp 1 --pp 2 --layer-impl local",
  ],
  [
    `${MEGATRON} --loader mixtral_hf --saver mcore ${tp} 1 ${pp} 2 ${ep} 4`,
    MIXTRAL,
    "--to megatron-torch --tp 1 --pp 2 --ep 4 --experts sequential",
  ],
  [
    `${MEGATRON} --loader core --saver core ${pp} 1 --max-queue-size 5`,
    RANKS,
    "--to megatron-torch --tp 2 --pp 1",
  ],
  [`${GAUDI} --target-params-dtype fp32 --source-model-type llama3.1`, RANKS, "--to hf --dtype fp32"],
  [
    `${GAUDI} --source-model-type mixtral --max-shard-size 50KB`,
    fixture("megatron/mixtral_torch_te_grouped_tp2_ep2_etp1"),
    "--to hf --dtype bf16 --max-shard-size 50KB",
  ],
  [`${BRIDGE} import --hf-model SRC --megatron-path DST`, LLAMA, "--to megatron"],
  [
    "bridge import --hf-model SRC --megatron-path DST --torch-dtype bfloat16 --device-map auto",
    LLAMA,
    "--to megatron --dtype bf16",
  ],
  [`${TRTLLM} --dtype float16`, LLAMA, "--to trtllm --dtype fp16"],
  [`${TRTLLM} --tp_size 2 --pp_size 2 --workers 4`, LLAMA, "--to trtllm --tp 2 --pp 2 --dtype fp16"],
  [
    `${TRTLLM} --dtype bfloat16 --tp_size 4 --moe_tp_size 2 --moe_ep_size 2`,
    MIXTRAL,
    "--to trtllm --tp 4 --ep 2 --etp 2 --dtype bf16",
  ],
  [
    `${TRTLLM} --tp_size 2 --moe_tp_size 1 --use_parallel_embedding`,
    MIXTRAL,
    "--to trtllm --tp 2 --ep 2 --etp 1 --dtype fp16 --parallel-embedding",
  ],
  [CT2, fixture("hf/t5"), "--to ctranslate2"],
  [`${CT2} --quantization float16 --low_cpu_mem_usage`, LLAMA, "--to ctranslate2 --dtype fp16"],
  [
    `${CT2} --quantization int8_float16 --trust_remote_code --force`,
    LLAMA,
    "--to ctranslate2 --quantize int8 --dtype fp16 --overwrite",
  ],
])("%s", async (line, source, native) => {
  const result = await compat(line, source);
  expect(result).toMatchObject({
    status: 0,
    command: ["shardsmith", "convert", source, result.out, ...native.split(" "), "--json"],
  });
  expect((await verify(source, result.out)).ok).toBe(true);
});

test("--use_weight_only is int8", async () => {
  const { out } = await compat(
    `${TRTLLM} --dtype bfloat16 --use_weight_only --weight_only_precision int8`,
    countingModel({ hidden: 64, heads: 2, headDim: 32, width: 64, layers: 1 }).folder,
  );
  expect(readJson(out, "config.json").quantization.quant_algo).toBe("W8A16");
});

test.each(["", "--no-progress"])("Bridge's export takes the small files from --hf-model %s", async (flag) => {
  const source = fresh();
  await convert(fixture("hf/llama_bin"), source, { to: "megatron" });
  const { out } = await compat(
    `${BRIDGE} export --megatron-path SRC --hf-path DST ${flag}`.trim(),
    source,
    "--hf-model",
    LLAMA,
  );
  expect(existsSync(join(out, "tokenizer.json"))).toBe(true);
  expect((await verify(LLAMA, out)).ok).toBe(true);
});

test("--ckpt-dir-name chooses the iteration", async () => {
  const { iteration } = await inspect(RANKS);
  const name = (number: number) => `iter_${String(number).padStart(7, "0")}`;
  expect(await compat(`${GAUDI} --ckpt-dir-name ${name(iteration)}`, RANKS)).toMatchObject({
    status: 0,
    source: { iteration },
  });
  expect((await compat(`${GAUDI} --ckpt-dir-name ${name(iteration + 1)}`, RANKS)).error.code).toBe(
    "not-found",
  );
});

test("--copy_files puts files beside the model", async () => {
  const { out } = await compat(`${CT2} --copy_files tokenizer.json tokenizer_config.json`, LLAMA);
  expect(readJson(out, "tokenizer.json")).toEqual(readJson(LLAMA, "tokenizer.json"));
  expect((await verify(out)).ok).toBe(true);
  for (const name of ["config.json", "absent.txt"])
    expect((await compat(`${CT2} --copy_files ${name}`, LLAMA)).error.message).toContain(name);
});

test("the printed command gives the same bytes, and idle flags get a notice", async () => {
  const [first, second] = [fresh(), fresh()];
  const { stdout, stderr } = await command(
    "compat",
    "trtllm",
    "--model_dir",
    LLAMA,
    "--output_dir",
    first,
    "--workers",
    "8",
  );
  expect(stderr).toContain("--workers has no effect");
  await command(...stdout.split("\n")[0].replace(first, second).split(" ").slice(1));
  expect(contentOf(second)).toEqual(contentOf(first));
});

describe("what we lack is refused by its name", () => {
  test.each([
    [`${FROM_HF} --saver core --checkpoint-type meta --model-size llama2-7B`, "--checkpoint-type meta"],
    [`${FROM_HF} --saver megatron --checkpoint-type hf`, "--saver megatron"],
    [FROM_HF, "--saver"],
    [`${FROM_HF} --saver core --true-vocab-size 90`, "--true-vocab-size 90"],
    [`${FROM_HF} --saver mcore --source-margs-file args.json`, "--source-margs-file"],
    [`${MEGATRON} --saver core --model-type BERT`, "--model-type BERT"],
    [`${GAUDI} --instruct`, "--instruct"],
    [`${TRTLLM} --smoothquant 0.5 --per_token --per_channel`, "--smoothquant 0.5"],
    [`${TRTLLM} --int8_kv_cache`, "--int8_kv_cache"],
    [`${TRTLLM} --use_weight_only --weight_only_precision int4`, "--weight_only_precision int4"],
    [`${TRTLLM} --use_fp8`, "--use_fp8"],
    ["trtllm --meta_ckpt_dir SRC --output_dir DST --tp_size 8", "--meta_ckpt_dir"],
    [`${CT2} --quantization int16`, "--quantization int16"],
    [`${CT2} --activation_scales scales.pt`, "--activation_scales"],
  ])("%s", async (line, flag) => {
    const { status, error, out } = await compat(line, LLAMA);
    expect([status, error.code, existsSync(out)]).toEqual([2, "unsupported", false]);
    expect(error.problems[0]).toMatch(new RegExp(`^${flag}`));
  });
});

test.each([
  [`${TRTLLM} --tp-size 2`, "Did you mean --tp_size?"],
  ["ct2 --model SRC", "--output_dir is required"],
  [`${TRTLLM} --dtype`, "--dtype needs a value"],
  ["tensorrt --model_dir SRC", "is not a known tool"],
])("a mistake: %s", async (line, words) => {
  expect((await compat(line, LLAMA)).error).toMatchObject({
    code: "bad-option",
    message: expect.stringContaining(words),
  });
});

test("--help lists the tools, and each tool's flags", async () => {
  expect((await command("compat", "--help")).stdout).toContain("bridge export");
  expect((await command("compat", "gaudi", "--help")).stdout).toContain("--ckpt-dir-name");
});
