// The real engine judges these exports in tests/interop.
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { convert, inspect, verify } from "../src/index.js";
import { contentOf, editJson, fixture, fresh, readJson } from "./support/files.js";
import { bitsOf, variantOf } from "./support/hf.js";
import { logitsOf, rejected } from "./support/verify.js";

const MODELS = [
  "bart",
  "flan_t5",
  "fsmt",
  "m2m_100",
  "t5",
  "gemma3_text",
  "gpt2",
  "llama",
  "mistral",
  "qwen2",
  "qwen3",
];

async function exported(source: string, options = {}) {
  const out = fresh();
  await convert(source, out, { to: "ctranslate2", ...options });
  return out;
}

/** Changes bytes of model.bin, `skip` bytes behind the end of a variable's name. */
function patch(folder: string, name: string, skip: number, bytes: number[] | Buffer) {
  const content = readFileSync(join(folder, "model.bin"));
  expect(content.includes(`${name}\0`)).toBe(true);
  content.set(bytes, content.indexOf(`${name}\0`) + name.length + 1 + skip);
  writeFileSync(join(folder, "model.bin"), content);
}
const SCALAR = 6; // Rank, type and byte count.

test.each(MODELS)("%s runs as stored, and comes back bit for bit", async (name) => {
  const [source, back] = [fixture(`hf/${name}`), fresh()];
  const out = await exported(source);
  expect((await verify(out, source, { reference: logitsOf(name) })).ok).toBe(true);
  await convert(out, back, { to: "hf" });
  // FSMT's stored sinusoids have rows that the engine has no place for.
  const weights = (folder: string) =>
    Object.entries(bitsOf(folder)).filter(([key]) => name !== "fsmt" || !key.includes("positions"));
  expect(Object.fromEntries(weights(back))).toEqual(Object.fromEntries(weights(source)));

  rmSync(join(out, "hf"), { recursive: true });
  expect(await verify(source, out)).toMatchObject({ ok: true, b: { family: name.replace("flan_", "") } });
});

test.each(MODELS)("%s in int8 verifies, and is carried as it is", async (name) => {
  const out = await exported(fixture(`hf/${name}`), { quantize: "int8" });
  expect(await verify(fixture(`hf/${name}`), out)).toMatchObject({ ok: true, b: { quantization: "int8" } });
  expect(contentOf(await exported(out))).toEqual(contentOf(out));
});

test("the vocabulary has a distinct token for each row", async () => {
  const llama = await exported(fixture("hf/llama"));
  expect(readJson(llama, "vocabulary.json").slice(0, 4)).toEqual(["<s>", "</s>", "<|end|>", "!"]);
  expect(readJson(llama, "config.json")).toMatchObject({
    bos_token: "<s>",
    eos_token: "</s>",
    layer_norm_epsilon: 1e-5,
  });
  const fsmt = await exported(fixture("hf/fsmt"));
  expect(["source", "target"].map((side) => new Set(readJson(fsmt, `${side}_vocabulary.json`)).size)).toEqual(
    [107, 101],
  );
  const fairseq = await exported(fixture("fairseq/pre_norm"));
  expect(readJson(fairseq, "shared_vocabulary.json").slice(0, 5)).toEqual([
    "<s>",
    "<blank>",
    "</s>",
    "<unk>",
    "a@@",
  ]);
  expect(readJson(fairseq, "config.json")).toMatchObject({
    add_source_eos: true,
    decoder_start_token: "</s>",
  });
});

describe("what the engine lacks is refused", () => {
  test.each(["mixtral", "nllb-moe", "switch_transformers"])("%s", async (name) => {
    expect(await rejected("bad-config", exported(fixture(`hf/${name}`)))).toContain("no mixture of experts");
  });

  test("YaRN, a short LongRoPE, other schemes and ranks", async () => {
    const yarn = variantOf("llama", { rope_parameters: { rope_type: "yarn", factor: 2, rope_theta: 100 } });
    expect(await rejected("bad-config", exported(yarn))).toContain("yarn");
    expect(await rejected("bad-config", exported(fixture("hf/phi3")))).toContain("2048");
    expect(await rejected("unsupported", exported(fixture("hf/llama"), { quantize: "int4" }))).toContain(
      "int8",
    );
    await rejected("bad-layout", exported(fixture("hf/llama"), { tp: 2 }));
  });
});

describe("reading", () => {
  test("the options in model.bin count, and not the config that travels", async () => {
    const out = await exported(fixture("hf/t5"));
    for (const stack of ["encoder", "decoder"]) patch(out, `${stack}/activation`, SCALAR, [3]);
    expect((await verify(fixture("hf/t5"), out)).firstDivergence.field).toBe("activation");
    const llama = await exported(fixture("hf/llama"));
    editJson(join(llama, "config.json"), { layer_norm_epsilon: null });
    expect((await verify(fixture("hf/llama"), llama)).firstDivergence.field).toBe("norm_epsilon");
  });

  test("a table that is not the sinusoids is not taken for them", async () => {
    const out = await exported(fixture("hf/m2m_100"));
    patch(out, "decoder/position_encodings/encodings", 14 + 4 * 24 * 40, [0, 0, 0, 64]);
    expect((await verify(fixture("hf/m2m_100"), out)).ok).toBe(false);
    await rejected("bad-config", convert(out, fresh(), { to: "hf" }));
  });

  test("options that differ between layers, or are unknown", async () => {
    const out = await exported(fixture("hf/llama"));
    patch(out, "decoder/layer_2/self_attention/rotary_interleave", SCALAR, [1]);
    patch(out, "decoder/alignment_heads", -2, Buffer.from("z"));
    expect(await rejected("unsupported", inspect(out))).toMatch(/alignment_headz.*layer_2/s);
  });

  test("a file that is cut short, of another version, or with another vocabulary", async () => {
    const out = await exported(fixture("hf/gpt2"));
    writeFileSync(join(out, "vocabulary.json"), '["a"]');
    await rejected("tensor-mismatch", inspect(out));
    truncateSync(join(out, "model.bin"), 9000);
    await rejected("damaged-file", inspect(out));
    patch(out, "TransformerDecoderSpec", -29, [5]);
    expect(await rejected("unsupported", inspect(out))).toContain("version 5");
  });
});
