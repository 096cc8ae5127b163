import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { assetsOf, copyOf, digest, fixture, readJson, scratch } from "./support/files.js";
import { bitsOf, countingModel, floatsOf, variantOf, weightsOf } from "./support/hf.js";
import { editArgs, editTorch, loadTorch, rankFile } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const EMBEDDING = "embedding.word_embeddings.weight";

test("101 tokens are padded with zeros once, and trimmed on the way out", async () => {
  const { folder, tensors } = countingModel({ vocab: 101, hidden: 12 });
  const first = await converted(folder, { to: "megatron-torch", tp: 4 });
  const { path } = await converted(first.path, { to: "megatron-torch", tp: 2 });
  const ranks = await Promise.all(["00", "01"].map((rank) => loadTorch(rankFile(path, rank))));
  expect(Object.fromEntries(ranks[0].args)).toMatchObject({
    vocab_size: 101,
    padded_vocab_size: 256,
    make_vocab_size_divisible_by: 128,
  });
  const padded = [...floatsOf(tensors["model.embed_tokens.weight"].data), ...Array(155 * 12).fill(0)];
  expect(ranks.flatMap(({ model }) => floatsOf(model[EMBEDDING].data))).toEqual(padded);
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(folder));
});

describe("no real row is cut", () => {
  async function rowsKept(args: object, options = {}, keepAssets = false) {
    const { path } = await converted(fixture("hf/llama"), { to: "megatron" });
    await editArgs(path, args);
    if (!keepAssets) rmSync(join(path, "hf"), { recursive: true });
    const back = await converted(path, { to: "hf", ...options });
    const [rows] = weightsOf(back.path)["lm_head.weight"].shape;
    expect(readJson(back.path, "config.json").vocab_size).toBe(rows);
    return { rows, said: back.said };
  }

  test.each([{ vocab_size: null }, { tokenizer_type: "HuggingFaceTokenizer" }])(
    "with %j the size is unknown",
    async (args) => {
      expect(await rowsKept(args)).toEqual({
        rows: 128,
        said: expect.stringContaining("all 128 rows are kept"),
      });
      expect((await rowsKept(args, {}, true)).rows).toBe(101);
      expect((await rowsKept(args, { set: { vocab_size: 110 } })).rows).toBe(110);
    },
  );

  test("special tokens added beyond vocab_size keep their rows", async () => {
    const assets = join(scratch(), "tokenizer.json");
    const tokenizer = readJson(fixture("hf/llama/tokenizer.json"));
    writeFileSync(assets, JSON.stringify({ ...tokenizer, added_tokens: [{ id: 103, content: "<tool>" }] }));
    expect(await rowsKept({}, { assets }, true)).toEqual({
      rows: 104,
      said: expect.stringContaining("104 tokens"),
    });
  });

  test("a vocab_size above the stored rows is refused", async () => {
    const { path } = await converted(fixture("hf/llama"), { to: "megatron" });
    await editArgs(path, { vocab_size: 200 });
    expect(await refused("tensor-mismatch", path)).toContain("only 128 rows");
  });
});

describe("tied embeddings", () => {
  const withHead = (config: object, change: number) =>
    variantOf("qwen2", config, (tensors) => {
      const data = Buffer.from(tensors["model.embed_tokens.weight"].data);
      data[42] ^= change;
      tensors["lm_head.weight"] = { ...tensors["model.embed_tokens.weight"], data };
    });

  test("only a last stage that lacks the embedding gets a copy, and the copy is checked", async () => {
    const single = await converted(fixture("hf/qwen2"), { to: "megatron-torch" });
    expect((await loadTorch(rankFile(single.path, "00"))).model).not.toHaveProperty(["output_layer.weight"]);
    const { path } = await converted(fixture("hf/qwen2"), { to: "megatron-torch", pp: 4 });
    const [first, last] = await Promise.all(
      ["00_000", "00_003"].map((rank) => loadTorch(rankFile(path, rank))),
    );
    expect(last.model["output_layer.weight"].data.equals(first.model[EMBEDDING].data)).toBe(true);
    await editTorch(rankFile(path, "00_003"), ({ model }) =>
      model["output_layer.weight"].data.writeFloatLE(9),
    );
    expect(await refused("replicas-differ", path)).toContain(
      "--set untie_embeddings_and_output_weights=true",
    );
  });

  test("a stored copy that agrees is dropped", async () => {
    expect(bitsOf((await converted(withHead({}, 0), { to: "hf" })).path)).toEqual(
      bitsOf(fixture("hf/qwen2")),
    );
  });

  test("a tied flag over two different matrices is refused, and the way out keeps both", async () => {
    const source = withHead({}, 1);
    expect(await refused("replicas-differ", source)).toMatch(
      /embed_tokens.*lm_head.*--set tie_word_embeddings=false/,
    );
    const { path } = await converted(source, { to: "hf", set: { tie_word_embeddings: false } });
    expect(bitsOf(path)).toEqual(bitsOf(source));
  });

  test("without a flag the tensors decide, and the flag is written", async () => {
    const unflagged = { tie_word_embeddings: undefined };
    const tieOf = async (source: string) =>
      readJson((await converted(source, { to: "hf" })).path, "config.json").tie_word_embeddings;
    expect(await tieOf(variantOf("qwen2", unflagged))).toBe(true);
    expect(await tieOf(withHead(unflagged, 1))).toBe(false);
    expect(await tieOf(variantOf("gpt2", unflagged))).toBe(true);
    expect(await refused("tensor-mismatch", variantOf("qwen2", { tie_word_embeddings: false }))).toContain(
      "lm_head.weight is missing",
    );
  });
});

test("the small files arrive byte for byte, a list of EOS ids among them", async () => {
  const source = copyOf("hf/llama");
  writeFileSync(join(source, "LICENSE"), "terms\r\n");
  writeFileSync(join(source, "modeling_custom.py"), "raise SystemExit('never run')");
  writeFileSync(join(source, "training_args.bin"), "not an asset");
  const { "model.safetensors": _, "training_args.bin": __, ...small } = digest(source);
  const there = await converted(source, { to: "megatron" });
  expect(assetsOf(there.path)).toEqual(small);
  expect(there.leftOut).toEqual([{ name: "training_args.bin", kind: "other file", bytes: 12 }]);

  const { path } = await converted(there.path, { to: "hf" });
  expect(digest(path)).toMatchObject({ ...small, "config.json": expect.any(String) });
  expect(readJson(path, "config.json")).toMatchObject(readJson(source, "config.json"));
  expect(readJson(path, "generation_config.json").eos_token_id.length).toBeGreaterThan(1);
  expect(readFileSync(join(path, "chat_template.jinja"), "utf8")).not.toBe("");
});
