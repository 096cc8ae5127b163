// Files and folders as people save them give the same output as clean ones.
import {
  chmodSync,
  cpSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { plainBytes } from "../src/formats/asset-text.js";
import { type ConvertOptions, convert, verify } from "../src/index.js";
import { readDocuments } from "../src/io/documents.js";
import { copyOf, digest, fixture, readJson, scratch } from "./support/files.js";
import { bitsOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";
import { rejected } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const INDEX = "model.safetensors.index.json";
const TRACKER = "latest_checkpointed_iteration.txt";
const outputOf = async (source: string) => digest((await converted(source, { to: "hf" })).path);
const saved = async (options: ConvertOptions) => (await converted(LLAMA, options)).path;

function put(path: string, content: string | Buffer) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

const crlf = (text: string) => text.replaceAll("\n", "\r\n");
const FORMS: Record<string, (text: string) => Buffer> = {
  "a byte-order mark": (text) => Buffer.from(`\ufeff${text}`),
  CRLF: (text) => Buffer.from(crlf(text)),
  "lone CRs": (text) => Buffer.from(text.replaceAll("\n", "\r")),
  "PowerShell's UTF-16": (text) => Buffer.from(`\ufeff${crlf(text)}`, "utf16le"),
  "big-endian UTF-16 without a mark": (text) => Buffer.from(text, "utf16le").swap16(),
};

describe("text", () => {
  test.each<ConvertOptions>([{ to: "hf", maxShardSize: "60kB" }, { to: "megatron" }, { to: "trtllm" }])(
    "the text files of $to may be saved in any form",
    async (options) => {
      const source = await saved(options);
      const expected = await outputOf(source);
      const paths = Object.keys(digest(source)).filter((name) => /\.(json|jinja|txt|yaml)$/.test(name));
      const texts = paths.map((name) => [join(source, name), readFileSync(join(source, name), "utf8")]);
      for (const [form, encode] of Object.entries(FORMS)) {
        for (const [path, text] of texts) writeFileSync(path, encode(text));
        expect(await outputOf(source), form).toEqual(expected);
      }
      expect((await verify(LLAMA, source, { run: false })).config?.differences).toEqual([]);
    },
  );

  test.each([
    ["merges.txt", "\ufeff#version: 0.2\r\n\r\nĠ a\r\n\r\n", "#version: 0.2\nĠ a\n"],
    ["merges.txt", "Ġ a \r\na b\t\n", "Ġ a\na b\n"],
    ["merges.txt", "▁ \r\n\r \r\na b\n", "▁ \r\n\r \r\na b\n"],
    ["merges.txt", "▁ \r\r\na b\r\n", "▁ \r\na b\n"],
    ["vocab.txt", "a\r\n\r\nb\r\n", "a\n\nb\n"],
    ["tokenizer.model", "\ufeff\r\nIQ== 0\r\n\r\nIg== 1\r\n", "IQ== 0\nIg== 1\n"],
    ["tokenizer.model", "\n\r\n\x05<unk>\r\n\n", "\n\r\n\x05<unk>\r\n\n"],
    ["tokenizer_config.json", '{"chat_template": "a\\r\\n"}\r\n', '{"chat_template": "a\\r\\n"}\n'],
    ["README.md", "\ufeffa\r\n", "\ufeffa\r\n"],
  ])("%s with %j travels as %j", (name, text, expected) => {
    expect(plainBytes(name, Buffer.from(text)).toString()).toBe(expected);
  });

  test("a config keeps Python's NaN and Infinity, and one in a code page is refused by line", async () => {
    const source = copyOf("hf/llama");
    const config = (more: string) =>
      `\n\n{${more},\n${JSON.stringify(readJson(LLAMA, "config.json")).slice(1)}\n\n`;
    put(join(source, "config.json"), config('"best": NaN, "limits": [-Infinity, Infinity]'));
    const { path } = await converted(source, { to: "hf" });
    expect(readFileSync(join(path, "config.json"), "utf8")).toMatch(/"best": NaN,.*-Infinity,\s+Infinity/s);
    put(join(source, "config.json"), Buffer.from(config('"note": "café"'), "latin1"));
    expect(await refused("damaged-file", source)).toContain(
      "config.json is not text in UTF-8 or UTF-16, from line 3",
    );
  });

  test("a file that only travels, and would not load, gets a notice", async () => {
    const source = copyOf("hf/llama");
    put(join(source, "generation_config.json"), '{"top_p": NaN,}');
    put(join(source, "tokenizer_config.json"), '{"model_max_length": Infinity}');
    put(join(source, "chat_template.jinja"), Buffer.from("café", "latin1"));
    expect((await converted(source, { to: "hf" })).notices).toEqual([
      expect.stringMatching(/^chat_template.jinja is not text.*will not load/),
      expect.stringMatching(/^generation_config.json is not valid JSON.*position 14/),
    ]);
  });

  const contentsOf = async (name: string, bytes: Buffer) =>
    Array.from(await readDocuments(put(join(scratch(), name), bytes), 9, "--data"), ({ content }) => content);

  test.each([
    ["a.txt", "\n \n  one and\n\ntwo é\n\n\n", ["  one and\n\ntwo é\n"]],
    [
      "a.jsonl",
      '{"text": "é NaN", "loss": NaN}\n\n\ufeff{"input_ids": [1], "x": -Infinity}\n',
      ["é NaN", [1]],
    ],
    ["a.json", '[\n  {"text": "é", "loss": NaN},\n  "b",\n  [1, 2]\n]\n', ["é", "b", [1, 2]]],
    ["a.json", "[1, 2]", [[1, 2]]],
  ])("the data file %s with %j reads alike in any form", async (name, text, expected) => {
    for (const [form, encode] of Object.entries(FORMS))
      expect(await contentsOf(name, encode(text)), form).toEqual(expected);
  });

  test("data in a code page is refused by line", async () => {
    expect(await rejected("bad-input", contentsOf("a.txt", Buffer.from("a\ncafé", "latin1")))).toContain(
      "line 2",
    );
  });
});

describe("stray files", () => {
  const ANYWHERE = [
    ".DS_Store",
    "._config.json",
    "._model.safetensors",
    "Thumbs.db",
    "model.safetensors.tmp",
    "config (1).json",
    "tokenizer - Copy.json",
    "~$notes.txt",
    "original/consolidated.00.pth",
    "original/tokenizer.model",
  ];
  const AT_ROOT = [
    "iter_0000009.tmp/x",
    "iter_0000007",
    "model_optim_rng.pt",
    "mp_rank_00/x",
    "hf/._tokenizer.json",
  ];

  test.each<[ConvertOptions, string[]]>([
    [
      { to: "hf" },
      [
        "model (1).safetensors",
        "consolidated.safetensors",
        "pytorch_model.bin",
        "model-00001-of-00002.safetensors",
        "rank0.safetensors",
        TRACKER,
        ".metadata/x",
        "._a.distcp",
        "model.onnx",
      ],
    ],
    [
      { to: "hf", maxShardSize: "60kB" },
      [
        "model-00001-of-00002.safetensors",
        "model-00001-of-00003 (1).safetensors",
        "._model-00001-of-00003.safetensors",
        "model.safetensors.index (1).json",
        "pytorch_model.bin.index.json",
      ],
    ],
    [{ to: "megatron" }, [...AT_ROOT, "release/__9_0.distcp", "release/._.metadata", "release/mp_rank_00/x"]],
    [
      { to: "megatron-torch", tp: 2 },
      [
        ...AT_ROOT,
        ...[
          "metadata.json",
          "__0_0.distcp",
          "mp_rank_02/x",
          "mp_rank_03",
          "tp_rank_00_pp_rank_000/x",
          "mp_rank_00 copy/model_optim_rng.pt",
          "mp_rank_00/._model_optim_rng.pt",
        ].map((name) => `release/${name}`),
      ],
    ],
    [
      { to: "trtllm", tp: 2 },
      ["._rank0.safetensors", "rank1 (1).safetensors", "model.safetensors", "rank0.engine"],
    ],
    [{ to: "onnx" }, ["._model.onnx", "model (1).onnx", "model (1).safetensors"]],
  ])("%j is read as without them", async (options, strays) => {
    const source = await saved(options);
    const expected = await outputOf(source);
    for (const name of [...ANYWHERE, ...strays]) put(join(source, name), "stray");
    expect(await outputOf(source)).toEqual(expected);
  });

  test("of two saves in one folder, only an index or the user chooses", async () => {
    const source = await saved({ to: "hf", maxShardSize: "60kB" });
    const other = await saved({ to: "hf", maxShardSize: "90kB", dtype: "bf16" });
    const second = await saved({ to: "hf", maxShardSize: "45kB", dtype: "bf16" });
    const shards = Object.keys(digest(second)).filter((name) => name.endsWith(".safetensors"));
    for (const name of shards)
      cpSync(join(second, name), join(source, name), { force: false, errorOnExist: true });
    expect(bitsOf((await converted(join(source, shards[0]), { to: "hf" })).path)).toEqual(bitsOf(other));

    cpSync(join(other, "model.safetensors"), join(source, "model.safetensors"));
    expect((await converted(source, { to: "hf" })).said).toContain(`For those, name ${INDEX}`);
    for (const name of [INDEX, "model.safetensors"]) rmSync(join(source, name));
    expect(await refused("unknown-format", source)).toMatch(/several sets.*of-00002.*of-00003/s);
  });

  test("an iteration is found without its zeros, and beside an empty one without a tracker", async () => {
    const root = copyOf("megatron/llama_dist_tp2_pp2");
    const expected = await outputOf(root);
    renameSync(join(root, "iter_0000001"), join(root, "iter_1"));
    mkdirSync(join(root, "iter_0000002"));
    expect(await outputOf(root)).toEqual(expected);
    rmSync(join(root, TRACKER));
    expect(await outputOf(root)).toEqual(expected);
  });
});

test.each<ConvertOptions>([{ to: "hf" }, { to: "megatron-torch", tp: 2 }, { to: "trtllm" }, { to: "onnx" }])(
  "$to is written and read through any path",
  async (options) => {
    const expected = await outputOf(await saved(options));
    const home = scratch();
    const source = join(home, "мои 模型 [1] #%", "a b");
    const link = (target: string, name: string) => {
      mkdirSync(dirname(join(home, name)), { recursive: true });
      symlinkSync(target, join(home, name));
      return join(home, name);
    };
    await convert(`${LLAMA}/`, `${link(source, "out")}/`, options);
    for (const name of Object.keys(digest(source))) {
      chmodSync(join(source, name), 0o444);
      link(join(source, name), join("linked", name));
    }
    const inner = options.tp
      ? [link(join(source, "release"), "latest"), link(join(source, "release/mp_rank_01"), "rank")]
      : [];
    for (const path of [`${source}/`, join(home, "linked"), `${home}/out/../a b`, ...inner])
      expect(await outputOf(path), path).toEqual(expected);
  },
);
