import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { digest, fixture, fresh, scratch } from "./support/files.js";
import { command } from "./support/terminal.js";

const LLAMA = fixture("hf/llama");

function jobFile(content: string | Buffer) {
  const path = join(scratch(), "job.yaml");
  writeFileSync(path, content);
  return path;
}

async function json(...words: string[]) {
  return JSON.parse((await command(...words, "--json")).stdout);
}

const JOB = `version: 1
to: megatron-torch
tp: 2
layer-impl: local
max_shard_size: 1GB
verify: yes
drop: "*.nothing"
set: { rope_theta: 20000.0, rope_scaling: None }
`;
const FLAGS =
  "--to megatron-torch --tp 2 --layer-impl local --max-shard-size 1GB --drop *.nothing --set rope_theta=20000.0 --set rope_scaling=None";

test.each([
  ["as typed", JOB],
  ["from Windows", Buffer.from(`\ufeff${JOB.replaceAll("\n", "\r\n")}`, "utf16le")],
  [
    "as JSON",
    JSON.stringify({
      to: "megatron-torch",
      tp: "2",
      layerImpl: "local",
      maxShardSize: 1e9,
      verify: true,
      drop: ["*.nothing"],
      set: ["rope_theta=20000.0", "rope_scaling=null"],
    }),
  ],
])("a job file does what its flags do: %s", async (_, content) => {
  const [filed, typed] = [fresh(), fresh()];
  expect((await json("convert", LLAMA, filed, "--config", jobFile(content))).verification.ok).toBe(true);
  await command("convert", LLAMA, typed, ...FLAGS.split(" "));
  expect(digest(filed)).toEqual(digest(typed));
});

test("flags override it, and --set key by key", async () => {
  expect(
    (await json("convert", LLAMA, fresh(), "--tp", "1", "--config", jobFile(JOB))).target.layout.tp,
  ).toBe(1);
  const file = jobFile("set:\n  rope_theta: 7\n  rms_norm_eps: 1e-3\n");
  expect((await json("inspect", LLAMA, "--config", file, "--set", "rope_theta=9")).model).toMatchObject({
    rope_base: 9,
    norm_epsilon: 1e-3,
  });
});

test.each(["no-run: true", "run: false"])("verify takes %s, and json", async (line) => {
  const { stdout } = await command("verify", LLAMA, LLAMA, "--config", jobFile(`${line}\njson: true\n`));
  expect(JSON.parse(stdout)).toMatchObject({ ok: true, execution: null });
});

test("text that looks like a number stays as it was written", async () => {
  expect(
    (await json("generate", LLAMA, "--config", jobFile("prompt: 1.50\nbeams: 2\nmax-new-tokens: 1\n")))
      .prompt,
  ).toBe("1.50");
});

test.each([
  [
    "to: hf\n\nquantise: int8\n",
    /job\.yaml:3: quantise is not an option of this command\. Did you mean quantize\?/,
  ],
  ["to: hf\nsrc: model\n", /job\.yaml:2: src is not an option.*named on the command line/],
  ["to: hf\ntp: two\n", /job\.yaml:2: tp must be a whole number/],
  ["to: [hf, onnx]\n", /job\.yaml:1: to takes one value/],
  ["verify: maybe\n", /job\.yaml:1: verify must be true or false/],
  ["dry-run: true\ndryRun: false\n", /job\.yaml:2: dryRun is given twice/],
  ["version: 2\n", /version 1/],
  ["to: hf\n tp: 2\n", /job\.yaml:\d/],
  ["--to hf\n", /an option on each line/],
])("a mistake gets its line: %j", async (content, message) => {
  const { error } = await json("convert", LLAMA, fresh(), "--config", jobFile(content));
  expect(error).toMatchObject({ code: "bad-option", message: expect.stringMatching(message) });
});
