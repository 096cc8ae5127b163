// `verify` as a command: its input, its reports, and what it refuses.
import { existsSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { copyOf, editJson, fixture, fresh, readJson, scratch } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { commonFile, editArgs, editTorch, rankFile } from "./support/megatron.js";
import { cli, converted, refused } from "./support/run.js";
import { logitsOf, rejected, swap } from "./support/verify.js";

const [LLAMA, MIXTRAL] = [fixture("hf/llama"), fixture("hf/mixtral")];
const broken = () =>
  variantOf("llama", {}, (t) =>
    swap(t, "model.layers.2.mlp.gate_proj.weight", "model.layers.2.mlp.up_proj.weight"),
  );

function fileOf(name: string, content: string | Buffer) {
  const path = join(scratch(), name);
  writeFileSync(path, content);
  return path;
}

test("the checks are printed in order, and the verdict last", () => {
  const passing = cli(["verify", MIXTRAL, fixture("hf/mixtral_fused")]);
  expect(passing.status).toBe(0);
  expect(passing.stdout).toMatch(
    /config +passed.*weights +passed.*execution +passed.*experts +reported.*\nVerified\.\n$/s,
  );
  const failing = cli(["verify", LLAMA, broken()]);
  expect(failing.status).toBe(1);
  expect(failing.stdout).toContain("model.layers.2.mlp.gate_proj.weight in model.safetensors");
  expect(failing.stdout).toMatch(/First divergence in layer 2: .* Likely cause: halves swapped\.\n$/);
});

test("--no-run says that nothing ran", () => {
  const { status, stdout } = cli(["verify", LLAMA, LLAMA, "--no-run"]);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/execution +skipped.*Nothing was run/s)]);
  expect(JSON.parse(cli(["verify", LLAMA, LLAMA, "--no-run", "--json"]).stdout).execution).toBeNull();
});

describe("config", () => {
  test("tokenizer and chat template differences are reported, where both sides have them", async () => {
    const other = copyOf("hf/llama");
    editJson(join(other, "tokenizer.json"), { normalizer: { type: "NFC" } });
    editJson(join(other, "tokenizer_config.json"), { eos_token: "<|end|>" });
    writeFileSync(join(other, "chat_template.jinja"), "{{ messages }}");
    const fields = async () =>
      (await verify(LLAMA, other, { run: false })).config?.differences.map(({ field, fails }) => [
        field,
        fails,
      ]);
    expect(await fields()).toEqual([
      ["tokenizer", false],
      ["special_tokens", false],
      ["chat_template", false],
    ]);
    for (const name of ["tokenizer.json", "tokenizer_config.json", "chat_template.jinja"])
      rmSync(join(other, name));
    expect(await fields()).toEqual([]);
  });

  test("settings that give the same tables pass", async () => {
    const same = variantOf("llama", {
      max_position_embeddings: 32,
      rope_parameters: { rope_type: "linear", factor: 1, rope_theta: 500000 },
    });
    expect(await verify(LLAMA, same)).toMatchObject({
      ok: true,
      config: { differences: [{ field: "context" }, { field: "rope_scaling" }] },
    });
  });

  test("dynamic scaling fails, though no input within the context shows it", async () => {
    const dynamic = variantOf("llama", {
      rope_parameters: { rope_type: "dynamic", factor: 2, rope_theta: 500000 },
    });
    expect(await verify(LLAMA, dynamic)).toMatchObject({
      ok: false,
      execution: { ok: true },
      firstDivergence: { field: "rope_scaling" },
    });
  });

  test("padding of unknown length passes, and padding that is taken for tokens fails", async () => {
    const { path } = await converted(LLAMA, { to: "megatron" });
    rmSync(join(path, "hf"), { recursive: true });
    await editArgs(path, { vocab_size: null });
    expect((await verify(LLAMA, path)).ok).toBe(true);
    expect((await verify(LLAMA, (await converted(path, { to: "hf" })).path)).firstDivergence).toMatchObject({
      layer: null,
      field: "vocab",
    });
  });

  test("--set describes A", async () => {
    const set = { rms_norm_eps: 0.001 };
    const { path } = await converted(LLAMA, { to: "megatron", set, verify: true });
    expect([(await verify(LLAMA, path, { set })).ok, (await verify(LLAMA, path)).ok]).toEqual([true, false]);
  });
});

test("--replicas first accepts copies that drifted", async () => {
  const { path } = await converted(fixture("hf/qwen2"), { to: "megatron-torch", pp: 2 });
  await editTorch(rankFile(path, "00_001"), ({ model }) =>
    model["output_layer.weight"].data.writeFloatLE(0.25),
  );
  expect((await verify(fixture("hf/qwen2"), path)).firstDivergence?.cause).toBe("copies differ");
  expect((await converted(path, { to: "hf", replicas: "first", verify: true })).ok).toBe(true);
});

test("expert loads and the overload factor, at the stored layout or a given one", async () => {
  const { path } = await converted(MIXTRAL, { to: "megatron", ep: 2 });
  const [stored, given] = [
    (await verify(MIXTRAL, path, { tokens: 50 })).experts,
    (await verify(MIXTRAL, path, { tokens: 50, ep: 4 })).experts,
  ];
  const loads = stored.layers.map(({ tokensPerExpert }) => tokensPerExpert);
  expect(loads.map(([a, b, c, d]) => a + b + c + d)).toEqual([100, 100, 100, 100]);
  const overloads = loads.map(([a, b, c, d]) => Math.max(a + b, c + d) / 50);
  expect(stored).toMatchObject({
    ep: 2,
    overload: { max: Math.max(...overloads), mean: expect.closeTo(overloads.reduce((x, y) => x + y) / 4, 9) },
  });
  expect(given.layers.map(({ overload }) => overload)).toEqual(
    loads.map((tokens) => Math.max(...tokens) / 25),
  );
  expect(await rejected("bad-option", verify(MIXTRAL, path, { ep: 3 }))).toContain("1, 2, 4");
});

describe("input", () => {
  const tokensOf = async (options: object) => (await verify(LLAMA, LLAMA, options)).execution?.tokens;

  test("seeded tokens repeat, and differ by seed", async () => {
    const loads = async (seed: number) => (await verify(MIXTRAL, MIXTRAL, { seed })).experts;
    expect(await loads(1)).toEqual(await loads(1));
    expect(await loads(1)).not.toEqual(await loads(2));
  });

  test("a prompt, text and JSON Lines give the same tokens", async () => {
    const text = "the shards of a model";
    const count = (await tokensOf({ prompt: text })) as number;
    expect(await tokensOf({ data: fileOf("a.txt", text) })).toBe(count);
    expect(await tokensOf({ data: fileOf("a.txt", Buffer.from(`\ufeff${text}`, "utf16le")) })).toBe(count);
    const lines = `\ufeff{"text": "${text}"}\r\n\r\n"${text}"\r\n{"input_ids": [1, 2]}\r\n[3]`;
    expect(await tokensOf({ data: fileOf("a.jsonl", lines) })).toBe(2 * count + 3);
  });

  test("a long text is cut to --tokens, with a notice, and into sequences that fit the model", async () => {
    const result = await verify(fixture("hf/gpt2"), fixture("hf/gpt2"), {
      assets: join(LLAMA, "tokenizer.json"),
      data: fileOf("a.txt", "the model ".repeat(999)),
      tokens: 90,
    });
    expect(result).toMatchObject({
      ok: true,
      execution: { tokens: 90 },
      notices: [expect.stringContaining("first 90 tokens")],
    });
  });

  test.each([
    ["a.txt", " \n", "gives no tokens"],
    ["a.txt", "\0\x01", "is not text"],
    ["a.jsonl", '{"text": "a"}\n{"text": ', "line 2, is not JSON"],
    ["a.jsonl", '{"messages": []}', "line 1, has no text"],
    ["a.jsonl", "[1]\n\n[5, 101]", "line 3, has the token id 101"],
  ])("%s with %j is refused", async (name, content, message) => {
    expect(await rejected("bad-input", verify(LLAMA, LLAMA, { data: fileOf(name, content) }))).toContain(
      message,
    );
  });

  test("text needs a tokenizer that can be run", async () => {
    expect(await rejected("not-found", verify(MIXTRAL, MIXTRAL, { prompt: "a" }))).toContain("--assets");
    const model = { ...readJson(LLAMA, "tokenizer.json").model, type: "WordLevel" };
    const assets = fileOf("tokenizer.json", JSON.stringify({ ...readJson(LLAMA, "tokenizer.json"), model }));
    expect(await rejected("unsupported", verify(MIXTRAL, MIXTRAL, { prompt: "a", assets }))).toContain(
      "WordLevel",
    );
  });
});

describe("--report", () => {
  async function reported(name: string, b: string, options = {}) {
    const report = join(scratch(), "reports", name);
    await verify(LLAMA, b, { report, ...options }).catch(() => undefined);
    return readFileSync(report, "utf8");
  }

  test("JUnit has a case for each check and each layer", async () => {
    expect(await reported("r.xml", LLAMA)).toContain('tests="7" failures="0" errors="0" skipped="0"');
    expect(await reported("r.xml", LLAMA, { run: false })).toContain(
      'tests="3" failures="0" errors="0" skipped="1"',
    );
    const failed = [...(await reported("r.xml", broken())).matchAll(/name="([^"]*)"><failure/g)].map(
      ([, name]) => name,
    );
    expect(failed).toEqual(["weights", "execution", "layer 2"]);
  });

  test("Markdown has the verdict and the layers", async () => {
    expect(await reported("r.md", broken())).toMatch(
      /\*\*FAILED\. First divergence in layer 2.*\| 2 \| mlp \|.*FAILED \|/s,
    );
  });

  test("a job that could not be done is reported as such, and names stay text", async () => {
    expect(await reported("r.xml", LLAMA, { run: false, tokens: 5 })).toContain('errors="1"');
    expect(await reported("r.xml", "<no&such>")).toMatch(
      /errors="1".*<error message="&#60;no&#38;such&#62; does not exist/s,
    );
    expect(await reported("r.md", "<no&such>")).toContain("**Not verified.** \\<no\\&such\\>");
  });
});

describe("status 2", () => {
  test.each([
    [[LLAMA, MIXTRAL], "incomparable", "sparse is no layer in A and every layer in B"],
    [[LLAMA, fixture("hf/mistral")], "incomparable", "mlp_width is 40 in A and 56 in B"],
    [[LLAMA, "--prompt", "a"], "bad-option", "--prompt is for a comparison"],
    [[LLAMA, LLAMA, "--report", "r.txt"], "bad-option", ".xml"],
    [[LLAMA, LLAMA, "--tolerance", "-1"], "bad-option", "--tolerance"],
    [[LLAMA, LLAMA, "--prompt", "a", "--data", "b"], "bad-option", "Pass one"],
    [[LLAMA, "--reference", logitsOf("llama"), "--no-run"], "bad-option", "--reference needs a run"],
  ])("case %#", (args, code, message) => {
    const { status, stdout } = cli(["verify", ...args, "--json"]);
    expect([status, JSON.parse(stdout)]).toMatchObject([
      2,
      { ok: false, error: { code, message: expect.stringContaining(message) } },
    ]);
  });

  test("a Megatron checkpoint is not run on the word of its hf/", async () => {
    const { path } = await converted(LLAMA, { to: "megatron" });
    await editTorch(commonFile(path), ({ state }) => state.delete("args"));
    rmSync(join(path, "release/run_config.yaml"));
    expect(await rejected("cannot-run", verify(LLAMA, path))).toContain("--no-run");
    await refused("cannot-run", path, { to: "hf", verify: true });
    expect((await verify(LLAMA, path, { run: false })).ok).toBe(true);
    expect((await verify(path, LLAMA, { assets: LLAMA })).ok).toBe(true);
  });

  test.each(["compare", "run"])("a file that is cut short, and a signal, in the phase %s", async (when) => {
    const once = (action: () => void) => ({ onProgress: ({ phase }) => phase === when && action() });
    const model = copyOf("hf/llama");
    await rejected(
      "damaged-file",
      verify(
        LLAMA,
        model,
        once(() => truncateSync(join(model, "model.safetensors"), 9000)),
      ),
    );
    const stop = new AbortController();
    await rejected("aborted", verify(LLAMA, LLAMA, { signal: stop.signal, ...once(() => stop.abort()) }));
  });
});

describe("convert --verify", () => {
  test("writes its report beside the output", async () => {
    const path = fresh();
    const report = join(dirname(path), "report.md");
    const { status, stdout } = cli([
      "convert",
      LLAMA,
      path,
      "--to",
      "megatron",
      "--verify",
      "--report",
      report,
    ]);
    expect([status, stdout, existsSync(report)]).toEqual([
      0,
      expect.stringMatching(/Verified\.\nWrote/),
      true,
    ]);
    expect(readdirSync(path)).toEqual(readdirSync((await converted(LLAMA, { to: "megatron" })).path));
  });

  test("publishes no model that holds a NaN", () => {
    const [path, source] = [
      join(scratch(), "a/b"),
      variantOf("llama", {}, (t) => t["model.norm.weight"].data.writeFloatLE(Number.NaN)),
    ];
    const { status, stdout } = cli(["convert", source, path, "--to", "hf", "--verify"]);
    expect([status, stdout, readdirSync(dirname(dirname(path)))]).toEqual([
      1,
      expect.stringContaining("was not written"),
      [],
    ]);
  });

  test("under --dry-run it says that nothing was verified", async () => {
    const { verification, said } = await converted(LLAMA, { to: "hf", verify: true, dryRun: true });
    expect([verification, said]).toEqual([undefined, expect.stringContaining("nothing was verified")]);
  });
});
