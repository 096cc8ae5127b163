// All or nothing, and never at the source's expense.
import { mkdirSync, readdirSync, statSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { convert } from "../src/index.js";
import { copyOf, digest, editJson, fixture, fresh, readJson, scratch } from "./support/files.js";
import { variantOf, weightsOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";

const LLAMA = fixture("hf/llama");
const to = "megatron";
const badDestination = (cause: string) => ({
  code: "bad-destination",
  message: expect.stringContaining(cause),
});

function occupied() {
  const path = fresh();
  mkdirSync(path);
  writeFileSync(join(path, "precious"), "keep");
  return path;
}

test("a folder that holds files is kept, unless --overwrite replaces all of it", async () => {
  const path = occupied();
  await expect(convert(LLAMA, path, { to })).rejects.toMatchObject(badDestination("--overwrite"));
  expect(readdirSync(path)).toEqual(["precious"]);
  await convert(LLAMA, path, { to, overwrite: true });
  expect(digest(path)).toEqual(digest((await converted(LLAMA, { to })).path));
  expect(readdirSync(dirname(path))).toEqual(["out"]);
});

test("--overwrite keeps the old output when the job fails midway", async () => {
  const path = occupied();
  const source = variantOf("llama", {}, (tensors) => tensors["lm_head.weight"].data.writeFloatLE(1e9));
  await expect(convert(source, path, { to, dtype: "fp16", overwrite: true })).rejects.toMatchObject({
    code: "cast-overflow",
  });
  expect(Object.keys(digest(dirname(path)))).toEqual(["out/precious"]);
});

test("nothing that is, contains or lies inside the source is written, by any name", async () => {
  const source = copyOf("hf/llama");
  const before = digest(dirname(source));
  const link = fresh();
  symlinkSync(source, link);
  for (const path of [source, `${source}/`, dirname(source), link, join(link, "inner")]) {
    await expect(convert(source, path, { to, overwrite: true })).rejects.toMatchObject(
      badDestination("source"),
    );
  }
  const linked = scratch();
  for (const name of readdirSync(source)) symlinkSync(join(source, name), join(linked, name));
  await expect(convert(linked, source, { to, overwrite: true })).rejects.toMatchObject(
    badDestination("source"),
  );
  const plain = fixture("megatron/llama_dist_tp2_pp2");
  await expect(convert(plain, source, { to, assets: source, overwrite: true })).rejects.toMatchObject(
    badDestination("source"),
  );
  expect(digest(dirname(source))).toEqual(before);
});

test("an empty folder, a link to one and missing parents are fine; a file is not", async () => {
  const [empty, target, link, file] = [scratch(), scratch(), fresh(), fresh()];
  symlinkSync(target, link);
  for (const path of [empty, link, join(fresh(), "a b", "ü")]) await convert(LLAMA, path, { to });
  expect(digest(target)).toEqual(digest(empty));
  writeFileSync(file, "");
  await expect(convert(LLAMA, file, { to, overwrite: true })).rejects.toMatchObject(
    badDestination("is a file"),
  );
});

test("a mount point is refused, with a subfolder suggested", async () => {
  await expect(convert(LLAMA, "/", { to, dryRun: true })).rejects.toMatchObject(
    badDestination("a folder inside it"),
  );
});

test("an abort, or a progress callback that throws, leaves nothing, not even new parents", async () => {
  const stop = new AbortController();
  const parent = scratch();
  const job = convert(LLAMA, join(parent, "new", "out"), {
    to,
    signal: stop.signal,
    onProgress: () => stop.abort(),
  });
  await expect(job).rejects.toMatchObject({ code: "aborted" });
  expect(readdirSync(parent)).toEqual([]);
  const onProgress = ({ bytesDone }: { bytesDone: number }) => {
    if (bytesDone > 0) throw new Error("the caller's fault");
  };
  expect(await refused("internal", LLAMA, { to, onProgress })).toContain("the caller's fault");
});

test("modes follow the umask, and not the source's", async () => {
  const before = process.umask(0o027);
  const { path } = await converted(LLAMA, { to }).finally(() => process.umask(before));
  const modes = ["", "hf/config.json", "release/common.pt"].map(
    (name) => statSync(join(path, name)).mode & 0o777,
  );
  expect(modes).toEqual([0o750, 0o640, 0o640]);
});

test("too little disk is an error, and only a notice in a dry run", async () => {
  // A sparse embedding of 1 TB, which the cast and the copy on the last stage make 4 TB.
  const [vocab, hidden] = [2 ** 24, 2 ** 15];
  const source = copyOf("hf/qwen2");
  const { hidden_size: narrow, num_attention_heads: heads } = readJson(source, "config.json");
  editJson(join(source, "config.json"), { vocab_size: vocab, hidden_size: hidden, head_dim: narrow / heads });
  let end = 0;
  const header = Object.entries(weightsOf(source)).map(([name, tensor]) => {
    const axis = /norm|o_proj|down_proj/.test(name) ? 0 : 1;
    const wide = tensor.shape.map((size, i) => (i === axis ? hidden : size));
    const shape = name.includes("embed") ? [vocab, hidden] : wide;
    const begin = end;
    end += 2 * shape[0] * (shape[1] ?? 1);
    return [name, { dtype: "BF16", shape, data_offsets: [begin, end] }];
  });
  const json = Buffer.from(JSON.stringify(Object.fromEntries(header)));
  const path = join(source, "model.safetensors");
  writeFileSync(path, Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json]));
  truncateSync(path, 8 + json.length + end);

  const options = { to: "megatron-torch", pp: 2, dtype: "fp32" } as const;
  expect((await converted(source, { ...options, dryRun: true })).said).toMatch(
    /needs 4\.4 TB, but its disk has only/,
  );
  expect(await refused("disk-full", source, options)).toContain("needs 4.4 TB");
});
