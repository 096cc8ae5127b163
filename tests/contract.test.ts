// What a release promises. A line may be added to these snapshots, with `vitest -u`, but never changed or taken out.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { COMMANDS } from "../src/cli/commands.js";
import { TOOLS } from "../src/cli/compat/index.js";
import { INSPECT_RULES, TENSOR_RULES } from "../src/convert/options.js";
import * as library from "../src/index.js";
import { CONVERT_RULES, GENERATE_RULES, VERIFY_RULES } from "../src/verify/options.js";
import { editJson, fixture, fresh, ROOT, readJson, scratch } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { command } from "./support/terminal.js";
import { logitsOf, rejected, swap } from "./support/verify.js";

const [LLAMA, FAIRSEQ] = [fixture("hf/llama"), fixture("fairseq/pre_norm")];
const source = (path: string) => readFileSync(join(ROOT, "src", path), "utf8");
const pinned = (name: string, lines: string[]) =>
  expect(`${[...new Set(lines)].sort().join("\n")}\n`).toMatchFileSnapshot(`contract/${name}.txt`);

test("the exports and their options", () => {
  const types = [...source("index.ts").matchAll(/export (type )?\{(.*?)\}/gs)].flatMap(([, all, names]) =>
    names
      .split(",")
      .map((name) => `${all ?? ""}${name.trim()}`)
      .filter((name) => /^type \w/.test(name)),
  );
  const rules = {
    convert: CONVERT_RULES,
    verify: VERIFY_RULES,
    generate: GENERATE_RULES,
    inspect: INSPECT_RULES,
    tensors: TENSOR_RULES,
  };
  const options = Object.entries(rules).flatMap(([name, of]) =>
    Object.entries(of).map(([key, { expected }]) => `${name} ${key}: ${expected}`),
  );
  return pinned("exports", [...Object.keys(library), ...types, ...options]);
});

test("the flags", () =>
  pinned("flags", [
    ...COMMANDS.flatMap(({ signature, flags }) => flags().map((flag) => `${signature} ${flag.flags}`)),
    ...TOOLS.flatMap(({ names, flags }) => [
      ...names.map((name) => `compat ${name}`),
      ...Object.keys(flags).map((flag) => `compat ${names[0]} ${flag}`),
    ]),
  ]));

test("the error codes, each of which the manual explains", () => {
  const codes = /type ErrorCode =(.*?);/s.exec(source("base/errors.ts"))[1].match(/[a-z-]+/g);
  const manual = readFileSync(join(ROOT, "docs/cli.md"), "utf8");
  expect(codes.filter((code) => !manual.includes(`\`${code}\``))).toEqual([]);
  return pinned("error-codes", codes);
});

function fieldsOf(value: unknown, path: string): string[] {
  if (Array.isArray(value)) return [`${path}[]`, ...value.flatMap((item) => fieldsOf(item, `${path}[]`))];
  if (value === null || typeof value !== "object") return [path];
  return Object.entries(value).flatMap(([key, item]) => fieldsOf(item, `${path}.${key}`));
}

test("the JSON fields", async () => {
  const [out, lines] = [fresh(), join(scratch(), "lines.txt")];
  writeFileSync(lines, "the end\n");
  const faulty = variantOf("nllb-moe", { moe_token_dropout: 0 }, (tensors) =>
    swap(
      tensors,
      "model.encoder.layers.0.self_attn.k_proj.weight",
      "model.encoder.layers.0.self_attn.v_proj.weight",
    ),
  );
  const runs = [
    ["convert", LLAMA, out, "--to", "megatron-torch", "--tp", "2", "--profile"],
    ["convert", fixture("hf/llama_bin"), fresh(), "--to", "onnx", "--quantize", "int8", "--verify"],
    ["convert", LLAMA, fresh(), "--to", "megatron-torch", "--tp", "2", "--worker", "0/2"],
    ["compat", "ct2", "--model", LLAMA, "--output_dir", fresh(), "--dry-run"],
    ["verify", out, "--profile"],
    ["verify", fixture("hf/nllb-moe"), faulty, "--reference", logitsOf("nllb-moe")],
    ["verify", FAIRSEQ, FAIRSEQ, "--bleu", "--data", lines, "--max-new-tokens", "2"],
    ["generate", LLAMA, "--prompt", "the", "--max-new-tokens", "1", "--profile"],
    ["inspect", out, "--tensors"],
    ["inspect", variantOf("llama", { model_type: "ours" })],
    ["families"],
    ["doctor"],
  ];
  const fields = [];
  for (const words of runs) {
    const found = fieldsOf(JSON.parse((await command(...words, "--json")).stdout), words[0]);
    fields.push(
      ...found.filter(
        (field) => !field.startsWith("convert.verification.") && !/^compat\.(?!command)/.test(field),
      ),
    );
  }
  await pinned("json-fields", fields);
});

test("what we write carries a format version, and a later one is refused", async () => {
  for (const to of ["megatron", "trtllm", "ctranslate2"] as const) {
    const out = fresh();
    await library.convert(LLAMA, out, { to });
    for (const file of ["shardsmith_manifest.json", "hf/shardsmith_format.json"])
      expect(readJson(out, file).format_version).toBe(1);
    editJson(join(out, "shardsmith_manifest.json"), { format_version: 2 });
    expect(await rejected("unsupported", library.verify(out))).toContain("format version 2");
    editJson(join(out, "hf/shardsmith_format.json"), { format_version: 2 });
    expect(await rejected("unsupported", library.inspect(out))).toContain("format version 2");
  }
});

test("a journal starts with its format version", async () => {
  const out = fresh();
  await library.convert(LLAMA, out, { to: "megatron-torch", tp: 2, worker: "0/2" });
  const [journal] = readdirSync(dirname(out), { recursive: true, encoding: "utf8" }).filter((name) =>
    name.endsWith(".journal"),
  );
  expect(readFileSync(join(dirname(out), journal), "utf8")).toMatch(/^\w{8} \{"format_version":1,/);
});

test("a mapping of a later version is refused", async () => {
  const mapping = join(scratch(), "own.yaml");
  writeFileSync(mapping, "version: 2\nextends: llama\nmodel_type: own\narchitecture: Own\n");
  expect(await rejected("bad-mapping", library.families({ mapping }))).toContain("version 1");
});
