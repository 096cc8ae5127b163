// The built command, as a process.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { ProgressDisplay } from "../src/cli/progress.js";
import { fixture, fresh, ROOT, readJson, scratch } from "./support/files.js";
import { rawOf, variantOf } from "./support/hf.js";
import { cli } from "./support/run.js";
import { FAMILIES, NEWER_FAMILIES, TRANSLATORS } from "./support/verify.js";

const LLAMA = fixture("hf/llama");

test("convert prints its result on stdout, notices on stderr, and the name of the flags file", () => {
  const path = fresh();
  const { status, stdout, stderr } = cli([
    "convert",
    fixture("hf/qwen3"),
    path,
    "--to",
    "megatron",
    "--tp",
    "2",
  ]);
  expect([status, stderr]).toEqual([0, expect.stringMatching(/^notice: The source has no tokenizer.*\n$/)]);
  expect(stdout).toContain(join(path, "megatron_flags.txt"));
  expect(readFileSync(join(path, "megatron_flags.txt"), "utf8")).toContain("--qk-layernorm\n");
  expect(readFileSync(join(path, "latest_checkpointed_iteration.txt"), "utf8")).toBe("release");
});

test("--set takes JSON, Python's constants and text, and --drop repeats", () => {
  const path = fresh();
  const sets = ["rms_norm_eps=1e-3", "use_cache=False", "eos_token_id=[1,2]", "hidden_act=gelu"].flatMap(
    (set) => ["--set", set],
  );
  const { stdout } = cli([
    "convert",
    LLAMA,
    path,
    "--to=hf",
    "--json",
    ...sets,
    "--drop",
    "a",
    "--drop",
    "b",
  ]);
  expect(JSON.parse(stdout)).toMatchObject({
    ok: true,
    notices: ["--drop a matches nothing.", "--drop b matches nothing."],
  });
  expect(readJson(path, "config.json")).toMatchObject({
    rms_norm_eps: 1e-3,
    use_cache: false,
    eos_token_id: [1, 2],
    hidden_act: "gelu",
  });
});

test("--dry-run lists files, sizes and what is left out, and writes nothing", () => {
  const path = fresh();
  const { stdout } = cli([
    "convert",
    fixture("megatron/llama_torch_optimizer_bf16"),
    path,
    "--to",
    "hf",
    "--dry-run",
  ]);
  expect(stdout).toMatch(/model\.safetensors +[\d.]+ kB[\s\S]*Left out \(optimizer state/);
  expect(existsSync(path)).toBe(false);
});

test.each([
  [["convert", LLAMA, "unused", "--to", "megatron", "--tp", "3"], "bad-layout"],
  [["convert", LLAMA, "unused", "--to", "gguf"], "bad-option"],
  [["convert", LLAMA, "unused", "--to", "hf", "--tp", "1.5"], "bad-option"],
  [["convert", LLAMA, "unused", "--to", "hf", "--set", "novalue"], "bad-option"],
  [["convert", LLAMA], "bad-option"],
  [["inspect", LLAMA, "--frobnicate"], "bad-option"],
  [["inspect", "/no/such/model"], "not-found"],
  [["transmogrify"], "bad-option"],
])("%j ends with status 2, one JSON document and no stack trace", (args, code) => {
  const { status, stdout, stderr } = cli([...args, "--json"]);
  const document = JSON.parse(stdout);
  expect([status, document]).toMatchObject([2, { ok: false, error: { code } }]);
  expect(stderr).toBe(`error: ${document.error.message}\n`);
});

test("a name from a file cannot steer the terminal", () => {
  const source = variantOf("llama", {}, (tensors) => {
    tensors["\x1b[2Jname"] = rawOf([1], [1]);
  });
  const { stderr } = cli(["inspect", source]);
  expect(stderr).toContain("\\x1b[2Jname");
  expect(stderr).not.toContain("\x1b");
});

test("inspect shows format, family, layout and sizes, and tensors on request", () => {
  const source = fixture("megatron/mixtral_torch_te_grouped_tp2_ep2_etp1");
  const { stdout } = cli(["inspect", source]);
  expect(stdout).toMatch(
    /format +megatron-torch\n[\s\S]*family +mixtral\nlayout +TP 2 × EP 2, ETP 1\nweights +31,136 parameters/,
  );
  expect(stdout).not.toContain("router.weight");
  expect(cli(["inspect", source, "--tensors"]).stdout).toMatch(
    /layers\.1\.mlp\.router\.weight +fp32 +\[4, 32\] +iter_0000001\/mp_rank_01_001/,
  );
});

test("families, doctor and --help", () => {
  const names = JSON.parse(cli(["families", "--json"]).stdout).families.map(
    ({ name }: { name: string }) => name,
  );
  expect(names).toEqual([...FAMILIES, ...NEWER_FAMILIES, ...TRANSLATORS, "kimi_k2"].sort());
  expect(JSON.parse(cli(["doctor", "--json"], { SHARDSMITH_ISA: "scalar" }).stdout)).toMatchObject({
    ok: true,
    instructionSet: "scalar",
  });
  expect(cli(["doctor"], { SHARDSMITH_ISA: "mmx" }).status).toBe(2);
  expect([cli(["convert", "--help"]).status, cli([]).status]).toEqual([0, 2]);
});

test("the build names each tool that is missing", () => {
  const { status, stderr } = spawnSync(process.execPath, [join(ROOT, "native/build.mjs")], {
    env: { PATH: scratch() },
    encoding: "utf8",
  });
  expect([status, stderr]).toEqual([2, expect.stringMatching(/C\+\+ compiler[\s\S]*CMake/)]);
});

test("progress is a bar with bytes, rate and time left on a terminal, and sparse lines elsewhere", () => {
  const shown = (isTTY: boolean) => {
    const written: string[] = [];
    const display = new ProgressDisplay({
      isTTY,
      columns: 100,
      write: (text: string) => written.push(text),
    } as never);
    for (let second = 0; second <= 25; second++)
      display.update({ phase: "convert", bytesDone: second * 1e9, bytesTotal: 1e11 }, second * 1000);
    return written;
  };
  vi.stubEnv("TERM", "xterm");
  expect(shown(true).at(-1)).toBe(
    `\rconvert ${"█".repeat(6)}${"░".repeat(18)} 25%  25.0 GB of 100.0 GB  1.0 GB/s  1:15 left\x1b[K`,
  );
  expect(shown(false)).toEqual([
    "convert: 10%  10.0 GB of 100.0 GB  1.0 GB/s  1:30 left\n",
    "convert: 20%  20.0 GB of 100.0 GB  1.0 GB/s  1:20 left\n",
  ]);
});
