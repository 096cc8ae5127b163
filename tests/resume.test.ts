// A job that is stopped carries on, and one that has changed starts afresh.
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { convert } from "../src/index.js";
import { copyOf, digest, editJson, fixture, fresh } from "./support/files.js";
import { expectTrueManifest, interrupt, longModel } from "./support/jobs.js";
import { textFile } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";

const RANKS = { to: "megatron-torch", tp: 2, pp: 2 } as const;
const beside = (path: string) => readdirSync(dirname(path));
const rootOf = (path: string) => join(dirname(path), ".out.partial");
const jobOf = (path: string) => join(rootOf(path), readdirSync(rootOf(path))[0]);
const weightsIn = (source: string) => join(source, "model.safetensors");

function flipByte(path: string, at = -5) {
  const bytes = readFileSync(path);
  bytes[(at + bytes.length) % bytes.length] ^= 0x40;
  writeFileSync(path, bytes);
}

test.each([
  ["convert", RANKS],
  ["quantize", { to: "trtllm", tp: 2, quantize: "int4", groupSize: 64 }],
])("a job that is stopped near the end of its %s phase redoes at most a fifth", async (phase, options) => {
  const [source, path] = [longModel(), fresh()];
  expect((await interrupt(source, path, options, 0.97, phase)).message).toContain(
    "the same command carries on",
  );
  expect(beside(path)).toEqual([".out.partial"]);
  let first = 1; // A phase that is wholly done reports nothing.
  const onProgress = (now) => {
    if (now.phase === phase) first = Math.min(first, now.bytesDone / now.bytesTotal);
  };
  const result = await convert(source, path, { ...options, threads: 3, onProgress });
  expect(first).toBeGreaterThan(0.8);
  expect(result.notices.join()).toContain("Resumed");
  expect(beside(path)).toEqual(["out"]);
  expect(digest(path)).toEqual(digest((await converted(source, options)).path));
  expectTrueManifest(path);
});

test("a changed option, source or mapping starts afresh, with a notice", async () => {
  const source = longModel();
  const mapping = textFile("extends: llama\nmodel_type: mine\narchitecture: Mine\n", "mine.yaml");
  const { atime, mtime } = statSync(weightsIn(source));
  const editKeepingTime = () => {
    flipByte(weightsIn(source), 10_000);
    utimesSync(weightsIn(source), atime, mtime);
  };
  utimesSync(weightsIn(source), atime, mtime);
  for (const [change, options, cause] of [
    [() => {}, { dtype: "bf16" }, "An option"],
    [editKeepingTime, {}, "The source"],
    [() => editJson(join(source, "config.json"), { rope_theta: 20000 }), {}, "The source"],
    [() => appendFileSync(mapping, "title: Mine\n"), {}, "the mapping"],
  ] as const) {
    const path = fresh();
    await interrupt(source, path, { ...RANKS, mapping });
    change();
    const result = await convert(source, path, { ...RANKS, mapping, ...options });
    expect([result.resumedBytes, beside(path)]).toEqual([0, ["out"]]);
    expect(result.notices.find((notice) => notice.includes("afresh"))).toContain(cause);
  }
});

test("a torn or damaged journal, or a lost file, costs work and never bytes", async () => {
  const source = longModel();
  const clean = digest((await converted(source, RANKS)).path);
  const journal = "worker-0-of-1.journal";
  for (const [harm, resumes] of [
    [(job) => appendFileSync(join(job, journal), '0badc0de ["convert 9'), true],
    [(job) => flipByte(join(job, journal), -40), true],
    [(job) => flipByte(join(job, journal), 12), false],
    [(job) => rmSync(join(job, "output/release/mp_rank_00_000"), { recursive: true }), false],
  ] as const) {
    const path = fresh();
    await interrupt(source, path, RANKS);
    harm(jobOf(path));
    expect((await convert(source, path, RANKS)).resumedBytes > 0).toBe(resumes);
    expect(digest(path)).toEqual(clean);
  }
});

test("a second live run is refused, whatever its options, and harms nothing", async () => {
  const [source, path] = [fixture("hf/llama"), fresh()];
  const { runConversion } = await import("../src/convert/convert.js");
  const rivals = [RANKS, { ...RANKS, worker: "0/2" }, { to: "hf" }];
  const gate = () => async () => {
    for (const error of await Promise.all(
      rivals.map((options) => convert(source, path, options).catch((thrown) => thrown)),
    ))
      expect(error).toMatchObject({
        code: "bad-destination",
        message: expect.stringContaining("already running"),
      });
    return true;
  };
  await runConversion(source, path, RANKS, gate);
  expect(beside(path)).toEqual(["out"]);
  expectTrueManifest(path);
});

test("a source that is truncated or rewritten midway fails the job, and leaves nothing", async () => {
  for (const [harm, cause] of [
    [(file) => truncateSync(file, 1 << 20), "truncated"],
    [flipByte, "changed while it was being read"],
  ] as const) {
    const source = longModel();
    let isHarmed = false;
    const onProgress = ({ bytesDone }) => {
      if (bytesDone > 0 && !isHarmed) harm(weightsIn(source));
      isHarmed ||= bytesDone > 0;
    };
    expect(await refused("damaged-file", source, { ...RANKS, onProgress })).toContain(cause);
  }
});

test.each([RANKS, { to: "megatron" }, { to: "onnx" }, { to: "hf", quantize: "fp8-channel" }])(
  "a DST that is this very job, %j, is a success and stays untouched; one of other weights is not",
  async (options) => {
    const source = copyOf("hf/llama");
    const { path, files } = await converted(source, options);
    expect(files.map(({ name, bytes }) => [name, bytes]).sort()).toEqual(
      Object.keys(digest(path)).map((name) => [name, statSync(join(path, name)).size]),
    );
    expectTrueManifest(path);
    const times = () => files.map(({ name }) => statSync(join(path, name)).ctimeMs);
    const before = times();
    expect(await convert(source, path, options)).toMatchObject({
      ok: true,
      published: true,
      alreadyDone: true,
    });
    await expect(convert(source, path, { ...options, dtype: "bf16" })).rejects.toThrow("another --dtype");
    flipByte(weightsIn(source), -8002);
    await expect(convert(source, path, options)).rejects.toThrow(/is not what this job writes.*--overwrite/);
    expect([times(), beside(path)]).toEqual([before, ["out"]]);
  },
);

test("what a publisher left when it was killed is cleared, and an old DST that it had moved comes back", async () => {
  const [source, path] = [longModel(), fresh()];
  await interrupt(source, path, RANKS);
  renameSync((await converted(source, RANKS)).path, path);
  expect((await convert(source, path, RANKS)).alreadyDone).toBe(true);
  expect(beside(path)).toEqual(["out"]);

  mkdirSync(rootOf(path));
  renameSync(path, join(rootOf(path), "replaced"));
  await interrupt(source, path, { to: "hf", overwrite: true }, 0);
  expect([beside(path), existsSync(join(path, "release"))]).toEqual([["out"], true]);
});

test("a flipped bit in a zip member is found by its CRC, wherever it lies", async () => {
  const ranks = await converted(fixture("hf/llama"), RANKS);
  const { openSource } = await import("../src/convert/source.js");
  const { weights } = (await openSource(ranks.path, {}, [])).checkpoint;
  const lastOf = (role: string) => [...weights].find(([tensor]) => tensor.role === role)[1].sources.at(-1);
  const [down, embedding] = [lastOf("mlp.down"), lastOf("embedding")];
  const padding = embedding.checksum.offset + embedding.checksum.size - 1;
  for (const [{ file, stored }, at, options] of [
    [down, down.offset, { to: "hf" }],
    [down, down.offset, { to: "hf", quantize: "fp8-channel" }],
    [embedding, padding, { to: "megatron" }],
  ]) {
    flipByte(file.path, at);
    expect(await refused("damaged-file", ranks.path, options)).toContain(
      `${stored.name} in ${file.name} do not have the CRC`,
    );
    flipByte(file.path, at);
  }
});
