// Files that ask too much, names that lead outside, and names that a terminal would obey.
import { spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, renameSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { range } from "../src/base/collections.js";
import { LIMITS, type Limit, moreThan } from "../src/base/limits.js";
import { parseYamlValue } from "../src/base/yaml.js";
import { run } from "../src/cli/program.js";
import { OP } from "../src/containers/pickle/opcodes.js";
import { unpickle } from "../src/containers/pickle/read.js";
import { fieldsOf } from "../src/containers/pickle/values.js";
import { pickle } from "../src/containers/pickle/write.js";
import { readSafetensors } from "../src/containers/safetensors.js";
import { inspect } from "../src/index.js";
import { parseMapping } from "../src/mapping/parse.js";
import { copyOf, digest, editJson, fixture, fresh, ROOT, readJson, scratch } from "./support/files.js";
import { readSafetensorsFile, writeSafetensorsFile } from "./support/hf.js";
import { editTorch, rankFile } from "./support/megatron.js";
import { inMemory } from "./support/mutate.js";
import { converted, MAIN, refused } from "./support/run.js";

test("docs/limits.md lists each limit", () => {
  const rows = readFileSync(join(ROOT, "docs/limits.md"), "utf8").matchAll(/^\| +([\d,]+) \| ([^|]+?) +\|/gm);
  expect([...rows].map(([, most, of]) => `more than ${most} ${of}`)).toEqual(
    (Object.keys(LIMITS) as Limit[]).map(moreThan),
  );
});

const past = (limit: Limit) => LIMITS[limit].most + 1;
const nested = (depth: number) => "[".repeat(depth) + "]".repeat(depth);

describe("safetensors", () => {
  const entry = (shape: number[]) => JSON.stringify({ dtype: "F32", shape, data_offsets: [0, 0] });
  const read = (header: string, size = header.length) => {
    const bytes = Buffer.from(`\0\0\0\0\0\0\0\0${header}`);
    bytes.writeUInt32LE(size);
    return readSafetensors(inMemory(bytes));
  };

  test.each<[Limit, string, number?]>([
    ["headerBytes", "{}", past("headerBytes")],
    ["rank", `{"a":${entry(Array(past("rank")).fill(0))}}`],
    ["nameLength", `{"${"a".repeat(past("nameLength"))}":${entry([0])}}`],
    ["jsonDepth", nested(1e6)],
  ])("past %s", (limit, header, size) => expect(read(header, size)).rejects.toThrow(moreThan(limit)));

  test("at the limit, with brackets in a name", async () => {
    const name = JSON.stringify(`"${"[".repeat(200)}\\`);
    expect(await read(`{${name}:${entry(Array(LIMITS.rank.most).fill(0))}}`)).toHaveLength(1);
    await expect(read(`{"a":${entry([0, 2 ** 40, 2 ** 40])}}`)).rejects.toThrow("impossible shape");
  });
});

describe("pickles", () => {
  const repeated = (count: number, ...ops: number[]) => Buffer.alloc(count * ops.length, Buffer.from(ops));
  const read = (...parts: (number[] | Buffer)[]) =>
    unpickle(Buffer.concat([...parts, [OP.STOP]].map((part) => Buffer.from(part))), "file").value;
  const [put, get] = [
    [OP.BINPUT, 0],
    [OP.BINGET, 0],
  ];

  test.each<[Limit, string, ...(number[] | Buffer)[]]>([
    ["pickleDepth", "marks", repeated(1e5, OP.MARK)],
    ["pickleDepth", "tuples", [OP.NONE], repeated(1e5, OP.TUPLE1)],
    ["pickleDepth", "a list in itself", [OP.EMPTY_LIST, OP.DUP, OP.APPEND]],
    ["pickleMemo", "a far key", [OP.NONE, OP.LONG_BINPUT, 0, 0, 0, 0x40]],
    ["pickleGrowth", "doubling by DUP", [OP.NONE], repeated(100, OP.DUP, OP.TUPLE2)],
    ["pickleGrowth", "doubling by the memo", [OP.NONE], repeated(100, ...put, ...get, OP.TUPLE2)],
    [
      "pickleGrowth",
      "a long string",
      [OP.MARK, OP.BINUNICODE, 0, 0, 1, 0],
      repeated(1 << 16, 97),
      repeated(999, OP.DUP),
      [OP.TUPLE],
    ],
    ["pickleIntegerBytes", "an integer", [OP.LONG4, 0, 0, 1, 0]],
  ])("past %s: %s", (limit, _what, ...parts) => expect(() => read(...parts)).toThrow(moreThan(limit)));

  test("an object may point back at its owner, and the deepest allowed is read", () => {
    const owner = read([
      OP.NONE,
      OP.EMPTY_TUPLE,
      OP.NEWOBJ,
      ...put,
      OP.EMPTY_DICT,
      OP.NONE,
      ...get,
      OP.SETITEM,
      OP.BUILD,
    ]);
    expect(fieldsOf(owner).get(null)).toBe(owner);
    expect(read([OP.NONE], repeated(LIMITS.pickleDepth.most, OP.TUPLE1))).toHaveLength(1);
  });

  test("one that would exhaust Node's heap is refused first", () => {
    const folder = copyOf("megatron/llama_dist_tp2_pp2");
    writeFileSync(join(folder, "iter_0000001/.metadata"), repeated(4e6, OP.EMPTY_DICT));
    const flags = ["--max-old-space-size=128", "--max-semi-space-size=4"];
    const { status, stderr } = spawnSync(process.execPath, [...flags, MAIN, "inspect", folder], {
      encoding: "utf8",
    });
    expect([status, stderr]).toEqual([2, expect.stringContaining("--max-old-space-size")]);
  });
});

describe("YAML", () => {
  const doubling = (line: (below: string) => string) =>
    ["a0: &a0 {x: 1}", ...range(40, 1).map((i) => `a${i}: &a${i} ${line(`*a${i - 1}`)}`)].join("\n");

  test.each<[Limit, string]>([
    ["yamlBytes", "#".repeat(past("yamlBytes"))],
    ["yamlDepth", nested(past("yamlDepth"))],
    ["yamlDepth", nested(5000)],
    ["yamlAliases", `- &a 1\n${"- *a\n".repeat(past("yamlAliases"))}`],
    ["yamlExpansion", doubling((below) => `[${below}, ${below}]`)],
    ["yamlExpansion", doubling((below) => `{<<: [${below}, ${below}]}`)],
    ["yamlExpansion", "&a {_target_: *a}"],
  ])("past %s (%#)", (limit, text) => {
    expect(() => parseYamlValue(text)).toThrow(moreThan(limit));
    expect(() => parseMapping(text, "own.yaml")).toThrow(moreThan(limit));
  });

  test("aliases up to the limit are read, and a repeated key is still refused", () => {
    const count = LIMITS.yamlAliases.most;
    expect(parseYamlValue(`- &a 1\n${"- *a\n".repeat(count)}`)).toEqual(Array(count + 1).fill(1));
    expect(() => parseYamlValue("a: 1\nb: 2\na: 3")).toThrow("line 3: Map keys must be unique");
  });
});

describe("configs", () => {
  test.each([
    [{ num_hidden_layers: 1e9 }, "up to 4096"],
    [{ num_local_experts: 1e9 }, "up to 16384"],
    [{ hidden_size: 2 ** 40 }, "up to 67108864"],
    [{ num_hidden_layers: 4096, num_local_experts: 16_384 }, moreThan("modelParts")],
  ])("%j", async (changes, words) => {
    const folder = copyOf("hf/mixtral");
    editJson(join(folder, "config.json"), changes);
    expect(await refused("bad-config", folder)).toContain(words);
  });

  test("an index that is too deep, or too large", async () => {
    const path = join(copyOf("hf/qwen2_legacy_bin"), "pytorch_model.bin.index.json");
    writeFileSync(path, `{"a":${nested(1e5)}}`);
    expect(await refused("damaged-file", dirname(path))).toContain(moreThan("jsonDepth"));
    truncateSync(path, past("textBytes"));
    expect(await refused("damaged-file", dirname(path))).toContain(moreThan("textBytes"));
  });

  test("args with billions of ranks", async () => {
    const { path } = await converted(fixture("hf/llama"), { to: "megatron-torch" });
    await editTorch(rankFile(path, "00"), ({ args }) => {
      for (const kind of ["pipeline", "expert"]) args.set(`${kind}_model_parallel_size`, 60_000);
    });
    expect(await refused("damaged-file", path)).toContain(moreThan("ranks"));
  });
});

describe("names that lead outside", () => {
  const SHARD = "pytorch_model-00002-of-00002.bin";
  /** Each leads to a file that exists, and that would be read without a fault. */
  const ways = (folder: string, base: string) => {
    renameSync(join(folder, base), join(folder, "..", base));
    mkdirSync(join(folder, "sub"));
    return [`../${base}`, `sub/../../${base}`, `..\\${base}`, join(folder, "..", base)];
  };

  test("in an index", async () => {
    const folder = copyOf("hf/qwen2_legacy_bin");
    const index = join(folder, "pytorch_model.bin.index.json");
    const text = JSON.stringify(readJson(index));
    for (const way of ways(folder, SHARD)) {
      writeFileSync(index, text.replaceAll(`"${SHARD}"`, JSON.stringify(way)));
      expect(await refused("damaged-file", folder)).toContain("not a file inside its folder");
    }
  });

  test("in .metadata", async () => {
    const folder = join((await converted(fixture("hf/llama"), { to: "megatron" })).path, "release");
    const metadata = unpickle(readFileSync(join(folder, ".metadata")), "").value;
    for (const way of ways(folder, "__0_0.distcp")) {
      for (const info of fieldsOf(fieldsOf(metadata).get("storage_data")).values())
        fieldsOf(info).set("relative_path", way);
      writeFileSync(join(folder, ".metadata"), pickle(metadata));
      expect(await refused("damaged-file", dirname(folder))).toContain("not a file inside its folder");
    }
  });

  test("a name may not pass through a link to another folder, though a weight file may be a link", async () => {
    const [folder, elsewhere] = [copyOf("hf/qwen2_legacy_bin"), scratch()];
    const expected = digest((await converted(folder, { to: "hf" })).path);
    renameSync(join(folder, SHARD), join(elsewhere, SHARD));
    symlinkSync(join(elsewhere, SHARD), join(folder, SHARD));
    expect(digest((await converted(folder, { to: "hf" })).path)).toEqual(expected);

    const index = join(folder, "pytorch_model.bin.index.json");
    symlinkSync(elsewhere, join(folder, "door"));
    writeFileSync(index, readFileSync(index, "utf8").replaceAll(SHARD, `door/${SHARD}`));
    expect(await refused("damaged-file", folder)).toContain("a link that leads out of");
  });
});

describe("names that a terminal would obey", () => {
  const NAME = "a\x1b[2J\x9b\u202e\u2028\r\nforged <b>|*";
  const SHOWN = "a\\x1b[2J\\x9b\\u202e\\u2028\\x0d\\x0aforged";
  const OBEYED = /[^\P{Cc}\n]|[\u202e\u2028]|^forged/mu;

  function withName() {
    const folder = copyOf("hf/llama");
    const path = join(folder, "model.safetensors");
    const stray = { dtype: "F32", shape: [1], data: Buffer.alloc(4) };
    writeSafetensorsFile(path, { ...readSafetensorsFile(path), [NAME]: stray });
    return folder;
  }

  async function printed(...args: string[]) {
    const spies = [process.stdout, process.stderr].map((stream) =>
      vi.spyOn(stream, "write").mockReturnValue(true),
    );
    try {
      await run(args);
      return spies.map((spy) => spy.mock.calls.join(""));
    } finally {
      for (const spy of spies) spy.mockRestore();
    }
  }

  test.each([[[]], [["--drop", "a*"]]])(
    "are shown in errors and results, and kept in JSON: %j",
    async (flags) => {
      const command = ["inspect", withName(), "--tensors", ...flags];
      const text = (await printed(...command)).join("");
      expect(text).toContain(SHOWN);
      expect(text).not.toMatch(OBEYED);
      const [json] = await printed(...command, "--json");
      expect(json).not.toMatch(OBEYED);
      expect(JSON.stringify(JSON.parse(json))).toContain(JSON.stringify(NAME).slice(1, -1));
    },
  );

  test("and in the library's messages", async () => {
    await expect(inspect(join(scratch(), NAME))).rejects.toThrow(SHOWN);
  });

  test.each([
    ["md", "forged \\<b\\>\\|\\*"],
    ["xml", "forged &#60;b&#62;"],
  ])("and in a report.%s, of a verdict or an error", async (extension, words) => {
    const [report, named] = [`${fresh()}.${extension}`, join(scratch(), NAME)];
    symlinkSync(fixture("hf/llama"), named);
    for (const source of [named, withName()]) {
      await printed("verify", source, fixture("hf/llama"), "--no-run", "--report", report);
      expect(readFileSync(report, "utf8")).toContain(words);
      expect(readFileSync(report, "utf8")).not.toMatch(OBEYED);
    }
  });
});
