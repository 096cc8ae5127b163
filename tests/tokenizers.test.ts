// Finding a tokenizer, its size, and bad input. tests/interop/test_tokenizers.py has the real libraries judge the ids.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { range } from "../src/base/collections.js";
import { type ErrorCode, generate, inspect } from "../src/index.js";
import { assetsOf, copyOf, digest, editJson, fixture, readJson, scratch } from "./support/files.js";
import { countingModel } from "./support/hf.js";
import { editArgs } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";
import { sentencePiece } from "./support/sentencepiece.js";

type Files = Record<string, string | Uint8Array>;

const MODEL = sentencePiece();
const VOCAB = JSON.stringify({ a: 0, b: 1, Ġ: 2, ab: 3, Ġab: 4, "<|endoftext|>": 5 });
const MERGES = "#version: 0.2\na b\nĠ ab\n";
const RANKS = [...range(256).map((byte) => [byte]), [97, 98]]
  .map((bytes, rank) => `${Buffer.from(bytes).toString("base64")} ${rank}\n`)
  .join("");

function put(files: Files, folder = scratch()) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** A checkpoint as a training run leaves it: no `hf/`, and no size in its args. */
async function runWith(files: Files, args: object = {}, source = fixture("hf/llama")) {
  const { path } = await converted(source, { to: "megatron" });
  rmSync(join(path, "hf"), { recursive: true });
  await editArgs(path, { vocab_size: null, ...args });
  return put(files, path);
}

const idsOf = async (source: string, prompt: string, assets?: string) =>
  (await generate(source, { prompt, assets, maxNewTokens: 1 })).promptTokens;
const rowsOf = async (source: string) => (await inspect(source)).model.vocab;

describe("finding the files", () => {
  test.each([
    "tokenizer.model",
    "release/tokenizer.model",
    "tokenizer/sp.model",
    "hf/spiece.model",
    "mine/v7",
  ])("%s", async (name) => {
    const run = await runWith({ [name]: MODEL, "notes.txt": "" }, { tokenizer_model: "/data/mine/v7" });
    const { path } = await converted(run, { to: "hf" });
    expect(readJson(path, "config.json")).toMatchObject({ vocab_size: 7, bos_token_id: 1, eos_token_id: 2 });
    expect(readdirSync(path).filter((file) => /\.(model|txt)$/.test(file))).toHaveLength(1);
    expect(await idsOf(path, " a  b")).toEqual([3, 4, 6]);
  });

  test("the args choose among several, and say what a file of any name is", async () => {
    const files = { "tokenizer.model": MODEL, "bpe.json": VOCAB, "bpe.txt": "a b\nĠ ab" };
    const run = await runWith(files, { vocab_file: "x/bpe.json", merge_file: "x/bpe.txt" });
    expect(await idsOf(run, "ab ab")).toEqual([3, 4]);
  });

  test("a path that leads outside is named and not followed", async () => {
    const outside = join(put({ "tokenizer.model": MODEL }), "tokenizer.model");
    const { path, said } = await converted(await runWith({}, { tokenizer_model: outside }), { to: "hf" });
    expect(said).toContain(`${outside}, which is not in the checkpoint's folder. Name it with --assets`);
    expect(readdirSync(path)).not.toContain("tokenizer.model");
  });

  test("one file of a pair brings the other, byte-order marks and CRLF included", async () => {
    const windows = (text: string) => `\ufeff${text.replaceAll("\n", "\r\n")}`;
    const folder = put({ "gpt2-vocab.json": windows(VOCAB), "gpt2-merges.txt": windows(MERGES) });
    expect(await idsOf(fixture("hf/gpt2"), "ab ab", join(folder, "gpt2-vocab.json"))).toEqual([3, 4]);
    const run = await runWith(
      { "tokenizer.model": windows(RANKS) },
      {},
      countingModel({ vocab: 513 }).folder,
    );
    expect(await idsOf(run, "ab<|eot_id|>")).toEqual([257, 256, 266]);
  });

  test("inspect builds nothing, and conversions agree to the byte", async () => {
    const run = await runWith({ "tokenizer.model": MODEL });
    expect((await inspect(run)).assets).toEqual(["tokenizer.model"]);
    const direct = await converted(run, { to: "hf" });
    const resharded = await converted(run, { to: "megatron" });
    expect(digest(direct.path)).toMatchObject(assetsOf(resharded.path));
  });
});

describe("the size", () => {
  test("yields to that of the args", async () => {
    expect(await rowsOf(await runWith({ "tokenizer.model": MODEL }, { vocab_size: 101 }))).toBe(101);
  });

  test("counts the tokens that the older SentencePiece wrapper adds", async () => {
    const args = { tokenizer_type: "SentencePieceTokenizer", vocab_extra_ids: 2 };
    const run = await runWith({ "tokenizer.model": MODEL }, args);
    expect(await rowsOf(run)).toBe(14);
    expect(await idsOf(run, "<CLS><EOD><PAD><extra_id_1>")).toEqual([7, 9, 11, 13]);
    await editArgs(run, { tokenizer_sentencepiece_legacy: false });
    expect(await rowsOf(run)).toBe(7);
  });

  test.each([
    [513, null, 513],
    [300, null, 384],
    [300, 300, 300],
    [700, null, 768],
  ])("with assumed special tokens, %i rows and vocab_size %s keep %i", async (vocab, vocab_size, rows) => {
    const run = await runWith({ "tokenizer.model": RANKS }, { vocab_size }, countingModel({ vocab }).folder);
    const { path, said } = await converted(run, { to: "hf" });
    expect(said).toContain("those of llama3 are assumed");
    expect(readJson(path, "config.json").vocab_size).toBe(rows);
    expect(readJson(path, "tokenizer.json").added_tokens.at(-1).id).toBe(Math.min(rows, 513) - 1);
  });
});

describe("an existing config", () => {
  test("is kept and obeyed", async () => {
    const added_tokens_decoder = { 7: { content: "<tool>", special: true } };
    const settings = JSON.stringify({ tokenizer_class: "LlamaTokenizer", added_tokens_decoder });
    const run = await runWith({ "tokenizer.model": MODEL, "tokenizer_config.json": settings });
    const { path } = await converted(run, { to: "hf" });
    expect(readFileSync(join(path, "tokenizer_config.json"), "utf8")).toBe(settings);
    expect(await idsOf(path, "a<tool>")).toEqual([1, 3, 7]);
  });

  test("with a class of its own leaves the files alone", async () => {
    const settings = JSON.stringify({ tokenizer_class: "CustomTokenizer" });
    const source = put({ "tiktoken.model": RANKS, "tokenizer_config.json": settings }, copyOf("hf/qwen2"));
    expect(readdirSync((await converted(source, { to: "hf" })).path)).not.toContain("tokenizer.json");
  });

  test("is set aside when --assets replaces its vocabulary", async () => {
    const source = copyOf("hf/llama");
    editJson(join(source, "tokenizer_config.json"), { eos_token: "<|end|>", chat_template: "{{ x }}" });
    const { path } = await converted(source, { to: "hf", assets: put({ "tokenizer.model": MODEL }) });
    expect(digest(path)["tokenizer_config.replaced.json"]).toBe(digest(source)["tokenizer_config.json"]);
    expect(readJson(path, "tokenizer_config.json")).toMatchObject({
      eos_token: "</s>",
      chat_template: "{{ x }}",
    });
  });
});

describe("bad input", () => {
  const clash = JSON.stringify({ added_tokens_decoder: { 5: { content: "<x>" } } });
  test.each<[string, Files, ErrorCode]>([
    ["not a whole SentencePiece model", { "tokenizer.model": MODEL.subarray(0, 30) }, "damaged-file"],
    ["without its settings", { "tokenizer.model": MODEL.subarray(0, -8) }, "damaged-file"],
    ["neither a SentencePiece model nor", { "tokenizer.model": "<html>" }, "damaged-file"],
    [
      "Git LFS pointer",
      { "tokenizer.model": "version https://git-lfs.github.com/spec/v1\n" },
      "damaged-file",
    ],
    ["line 258 is not", { "a.tiktoken": `${RANKS}YWJj` }, "damaged-file"],
    ["no token for the byte 2", { "a.tiktoken": "AA== 0\nAQ== 1\n" }, "damaged-file"],
    ["line 4: ba", { "vocab.json": VOCAB, "merges.txt": `${MERGES}b a\n` }, "damaged-file"],
    ["not byte-level", { "vocab.json": VOCAB, "merges.txt": "a b</w>\n" }, "unsupported"],
    ["no merges.txt", { "vocab.json": VOCAB }, "not-found"],
    ["no vocab.json", { "merges.txt": MERGES }, "not-found"],
    ["Any of a.model, b.model", { "a.model": MODEL, "b.model": MODEL }, "bad-option"],
    ["token 5 is a, not <x>", { "tokenizer.model": MODEL, "tokenizer_config.json": clash }, "bad-config"],
  ])("%s", async (message, files, code) => {
    expect(await refused(code, fixture("hf/qwen2"), { to: "hf", assets: put(files) })).toContain(message);
  });

  test("among the checkpoint's own files travels, and cuts no row", async () => {
    const run = await runWith({ "tokenizer.model": MODEL.subarray(0, 30) });
    const { path, said } = await converted(run, { to: "hf" });
    expect(said).toMatch(/No tokenizer.json is built.*not a whole SentencePiece model/);
    expect(readJson(path, "config.json").vocab_size).toBe(128);
    expect(readFileSync(join(path, "tokenizer.model"))).toHaveLength(30);
  });
});
