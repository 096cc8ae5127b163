import {
  appendFileSync,
  copyFileSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { convert, inspect, verify } from "../src/index.js";
import { copyOf, fixture, fresh, readJson } from "./support/files.js";
import { bitsOf } from "./support/hf.js";
import { logitsOf, rejected } from "./support/verify.js";

async function toHf(source: string, options = {}) {
  const out = fresh();
  await convert(source, out, { to: "hf", ...options });
  return out;
}

test.each([
  ["post_norm", "fsmt"],
  ["pre_norm", "m2m_100"],
  ["bart", "bart"],
])("%s gives fairseq's logits, before and after it becomes %s", async (name, family) => {
  const [source, reference] = [fixture(`fairseq/${name}`), logitsOf(`fairseq_${name}`)];
  expect(await verify(source, undefined, { reference })).toMatchObject({
    ok: true,
    a: { format: "fairseq", family },
  });
  expect((await verify(await toHf(source), source, { reference })).ok).toBe(true);
});

test.each([
  ["post_norm_old", "post_norm"],
  ["pre_norm_recent", "pre_norm"],
])("%s is the same model as %s", async (form, name) => {
  const [found, expected] = [await toHf(fixture(`fairseq/${form}`)), await toHf(fixture(`fairseq/${name}`))];
  expect(bitsOf(found)).toEqual(bitsOf(expected));
  expect(readJson(found, "config.json")).toEqual(readJson(expected, "config.json"));
});

test.each(["", "checkpoint_2-shared.pt", "checkpoint_2-rank-1.pt"])(
  "rank files are found from '%s'",
  async (file) => {
    expect(bitsOf(await toHf(join(fixture("fairseq/moe"), file)))).toEqual(bitsOf(fixture("hf/nllb-moe")));
  },
);

test("what is not converted is named", async () => {
  const kinds = async (name: string) =>
    (await inspect(fixture(`fairseq/${name}`))).leftOut.map(({ kind }) => kind);
  expect(await kinds("post_norm")).toContain("optimizer state");
  expect(await kinds("pre_norm_recent")).toContain("unused by fairseq");
});

test("the dictionaries and BPE codes become FSMT's files", async () => {
  const out = await toHf(fixture("fairseq/post_norm/model.pt"));
  expect(readJson(out, "vocab-src.json")).toMatchObject({
    "<s>": 0,
    "<unk>": 3,
    a: 4,
    "a</w>": 30,
    "ß</w>": 65,
  });
  expect(readJson(out, "vocab-tgt.json")).toMatchObject({ "er</w>": 4, a: 63 });
  expect(readFileSync(join(out, "merges.txt"), "utf8")).toMatch(/^t h\nth e<\/w>\n/);
  expect(readJson(out, "config.json")).toMatchObject({ langs: ["de", "en"], decoder_start_token_id: 2 });
});

describe("bad input", () => {
  test("BPE codes may have stray spaces, but no line without a pair", async () => {
    const source = copyOf("fairseq/post_norm");
    const withCodes = (text: string) => {
      writeFileSync(join(source, "bpecodes"), text);
      return toHf(source);
    };
    const out = await withCodes("#version: 0.2\r\nt  h 9\r\n  \r\n th e</w> \r\n");
    expect(readFileSync(join(out, "merges.txt"), "utf8")).toBe("t h\nth e</w>\n");
    expect(await rejected("damaged-file", withCodes("t h 9\nth"))).toContain("line 2");
    expect(await rejected("damaged-file", withCodes(""))).toContain("bpecodes is empty");
  });

  test("a dictionary that does not match the embedding", async () => {
    const source = copyOf("fairseq/post_norm");
    appendFileSync(join(source, "dict.en.txt"), "more 1\n");
    expect(await rejected("tensor-mismatch", toHf(source))).toMatch(
      /dict\.en\.txt .* 64 rows: it gives 65 tokens.*--assets/,
    );
    await toHf(source, { assets: fixture("fairseq/post_norm") });
  });

  test.each([
    ["a 1\na 1\n", 'repeats "a" in line 2'],
    ["a\n", "no token and count in line 1"],
  ])("a malformed dictionary: %j", async (text, cause) => {
    const source = copyOf("fairseq/post_norm");
    writeFileSync(join(source, "dict.de.txt"), text);
    expect(await rejected("damaged-file", toHf(source))).toContain(cause);
  });

  test("the dictionary of one side is not taken for the other's", async () => {
    const source = copyOf("fairseq/pre_norm");
    rmSync(join(source, "dict.en.txt"));
    expect(await rejected("not-found", toHf(source))).toContain("--set target_lang");
  });

  test.each(["rank-0", "rank-1", "shared"])("a missing %s file", async (part) => {
    const source = copyOf("fairseq/moe");
    rmSync(join(source, `checkpoint_2-${part}.pt`));
    expect(await rejected("not-found", toHf(source))).toContain(`checkpoint_2-${part}.pt`);
  });

  test("an unknown arch whose head count is not stored", async () => {
    const source = fixture("fairseq/post_norm_old");
    expect(await rejected("bad-config", toHf(source, { set: { arch: "ours" } }))).toContain(
      "--set encoder_attention_heads=N",
    );
    const set = { arch: "ours", encoder_attention_heads: 4, decoder_attention_heads: 4 };
    expect((await verify(source, undefined, { set, reference: logitsOf("fairseq_post_norm") })).ok).toBe(
      true,
    );
  });

  test.each([{ no_cross_attention: true }, { encoder_normalize_before: true }])(
    "a setting that is not modelled: %j",
    async (set) => {
      expect(await rejected("bad-config", toHf(fixture("fairseq/post_norm"), { set }))).toContain(
        Object.keys(set)[0],
      );
    },
  );

  test("several checkpoints, and one that is cut short", async () => {
    const source = copyOf("fairseq/post_norm");
    renameSync(join(source, "model.pt"), join(source, "model1.pt"));
    copyFileSync(join(source, "model1.pt"), join(source, "model2.pt"));
    expect(await rejected("unknown-format", toHf(source))).toContain("model2.pt");
    truncateSync(join(source, "model2.pt"), 50_000);
    await rejected("damaged-file", toHf(join(source, "model2.pt")));
  });
});
