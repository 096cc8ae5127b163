import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { seededRandom } from "../src/base/random.js";
import { generate } from "../src/index.js";
import { sample } from "../src/runtime/sampling.js";
import { copyOf, fixture } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { cli, converted } from "./support/run.js";
import { FAMILIES, rejected } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const OPTIONS = { prompt: "the shards of a model", maxNewTokens: 12, assets: join(LLAMA, "tokenizer.json") };

test.each(FAMILIES)(
  "%s says the same from rank files, and without weights held in memory",
  async (family) => {
    const { path } = await converted(fixture(`hf/${family}`), { to: "megatron-torch", tp: 2, pp: 2 });
    const { tokens } = await generate(fixture(`hf/${family}`), OPTIONS);
    expect((await generate(path, { ...OPTIONS, maxMemory: "20kB" })).tokens).toEqual(tokens);
  },
);

test("the command streams the prompt and its continuation", async () => {
  const pieces: string[] = [];
  const { text } = await generate(LLAMA, { ...OPTIONS, onText: (piece) => pieces.push(piece) });
  expect([pieces.join(""), pieces.length > 1]).toEqual([text, true]);
  const args = ["generate", LLAMA, "--prompt", OPTIONS.prompt, "--max-new-tokens", "12"];
  expect(cli(args)).toMatchObject({ status: 0, stdout: `${OPTIONS.prompt}${text}\n` });
  expect(JSON.parse(cli([...args, "--json"]).stdout)).toMatchObject({ ok: true, text });
});

test("it ends at an end-of-text token, or with the model's positions", async () => {
  const { tokens } = await generate(LLAMA, OPTIONS);
  const model = copyOf("hf/llama");
  writeFileSync(join(model, "generation_config.json"), JSON.stringify({ eos_token_id: [1, tokens[3]] }));
  expect(await generate(model, OPTIONS)).toMatchObject({
    finish: "stop",
    tokens: tokens.slice(0, tokens.indexOf(tokens[3]) + 1),
  });
  const long = await generate(fixture("hf/gpt2"), { ...OPTIONS, maxNewTokens: 99 });
  expect([long.finish, long.promptTokens.length + long.tokens.length]).toEqual(["context", 41]);
});

test("sampling repeats for a seed", async () => {
  const drawn = async (seed: number) =>
    (await generate(LLAMA, { ...OPTIONS, temperature: 1.5, seed })).tokens;
  expect(await drawn(1)).toEqual(await drawn(1));
  expect(await drawn(1)).not.toEqual(await drawn(2));
});

describe("sample draws in proportion", () => {
  const logits = Float64Array.from([0.1, 0.4, 0.2, 0.3], Math.log);
  test.each([
    [{}, [0.1, 0.4, 0.2, 0.3]],
    [{ temperature: 0 }, [0, 1, 0, 0]],
    [{ temperature: 0.5 }, [1 / 30, 16 / 30, 4 / 30, 9 / 30]],
    [{ topK: 2 }, [0, 4 / 7, 0, 3 / 7]],
    [{ topP: 0.8 }, [0, 4 / 9, 2 / 9, 3 / 9]],
  ])("%j", (options, shares) => {
    const [random, counts] = [seededRandom(0), [0, 0, 0, 0]];
    for (let i = 0; i < 4000; i++)
      counts[sample(logits, { temperature: 1, topK: Infinity, topP: 1, ...options }, random)]++;
    expect(counts.map((count) => count / 4000)).toEqual(
      shares.map((share) => (share === 0 ? 0 : expect.closeTo(share, 1.3))),
    );
  });
});

test("bad input", async () => {
  await rejected("not-found", generate(fixture("hf/qwen3"), { prompt: "a" }));
  await rejected("bad-input", generate(fixture("hf/gpt2"), { ...OPTIONS, prompt: "the model ".repeat(40) }));
  await rejected(
    "cannot-run",
    generate(
      variantOf("llama", {}, (t) => t["model.norm.weight"].data.writeFloatLE(Number.NaN)),
      OPTIONS,
    ),
  );
  expect(cli(["generate", LLAMA])).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("--prompt is required"),
  });
});
