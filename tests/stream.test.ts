// Reading from the Hub by ranges: the same results as from disk, with no copy and few bytes.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type ConvertOptions, inspect, tensors } from "../src/index.js";
import { BlockCache, cutBlocks } from "../src/io/blocks.js";
import { digest, fixture, fresh, ROOT } from "./support/files.js";
import { blobsOf, isWeights, MISCHIEF, startHub } from "./support/hub.js";
import { peftAdapter } from "./support/lora.js";
import { editWeights, noisyModel, optionsFor, quantized, UP } from "./support/quantized.js";
import { converted } from "./support/run.js";

const LLAMA = fixture("hf/llama");
const MIB = 1 << 20;

type Hub = Awaited<ReturnType<typeof startHub>>;
const weightSize = ({ repos }: Hub) =>
  [...(repos.get("tiny") ?? [])].reduce(
    (total, [name, bytes]) => total + (isWeights(name) ? bytes.length : 0),
    0,
  );

async function expectStreamed(folder: string, options: ConvertOptions) {
  const hub = await startHub({ tiny: folder, ...(options.lora && { lora: options.lora }) });
  const local = await converted(folder, options);
  const remote = await converted("acme/tiny", {
    ...options,
    stream: true,
    ...(options.lora && { lora: "acme/lora" }),
  });
  expect(remote.ok).toBe(true);
  expect(digest(remote.path)).toEqual(digest(local.path));
  expect(blobsOf(hub).filter((name) => name.length > 40)).toEqual([]); // Weights are named by SHA-256.
  return { hub, local, remote };
}

test("inspect and --dry-run read only the headers, in every container", async () => {
  const model = noisyModel({ width: 640 });
  const targets = ["megatron", "megatron-torch", "trtllm", "onnx"] as const;
  for (const folder of [
    model,
    ...(await Promise.all(targets.map(async (to) => (await converted(model, { to })).path))),
  ]) {
    const hub = await startHub({ tiny: folder });
    expect(await inspect("acme/tiny", { tensors: true })).toEqual(await inspect(folder, { tensors: true }));
    const options = { to: "hf", dryRun: true } as const;
    expect((await converted("acme/tiny", options)).files).toEqual((await converted(folder, options)).files);
    expect(hub.weightBytes()).toBeLessThan(weightSize(hub) / 8);
  }
});

test("the headers of many shards are fetched together", async () => {
  const hub = await startHub({ tiny: (await converted(LLAMA, { to: "hf", maxShardSize: 1 })).path });
  hub.delayMs = 30;
  await inspect("acme/tiny");
  expect(hub.mostAtOnce).toBeGreaterThan(8);
});

test.each<[string, ConvertOptions]>([
  ["hf/llama_bin", { to: "megatron-torch", tp: 2, dtype: "bf16", verify: true }],
  ["hf/qwen2_legacy_bin", { to: "trtllm", tp: 2 }],
  ["hf/gpt2", { to: "megatron" }],
  ["hf/llama", { to: "onnx", maxMemory: "16KiB" }],
  ["megatron/mixtral_dist_tp2_ep2", { to: "hf", assets: fixture("hf/mixtral") }],
  ["megatron/qwen2_torch_tp4_kv2_pp2_tied", { to: "megatron" }],
])("--stream of %s gives the bytes of the folder", async (name, options) => {
  await expectStreamed(fixture(name), options);
});

test("--stream merges an adapter from the Hub, and quantizes", async () => {
  const model = noisyModel();
  const lora = peftAdapter(model, ["q_proj"]).path;
  await expectStreamed(model, { to: "hf", lora, ...optionsFor("nvfp4") } as ConvertOptions);
});

test.each([
  ["nvfp4", { to: "hf" }, { to: "trtllm" }],
  ["fp8", { to: "trtllm", tp: 2 }, { to: "hf" }],
  ["fp8-channel", { to: "trtllm", tp: 2 }, { to: "hf" }],
  ["int4", { to: "hf" }, { to: "megatron", dtype: "fp32" }],
] as const)("--stream reads the scales of a source in %s", async (scheme, from, options) => {
  const source = await quantized(noisyModel(), scheme, from);
  await expectStreamed(source, { ...options, verify: true });
});

test("a g_idx, which the runtime looks at before a run, may be remote", async () => {
  const source = editWeights(await quantized(noisyModel(), "int4"), (stored) => {
    const groups = Int32Array.from({ length: 64 }, (_, i) => i >> 4);
    stored[`${UP}.weight_g_idx`] = { dtype: "I32", shape: [64], data: Buffer.from(groups.buffer) };
  });
  const { local, remote } = await expectStreamed(source, {
    to: "hf",
    verify: true,
    ...optionsFor("fp8"),
  } as ConvertOptions);
  expect(remote.verification?.execution).toEqual(local.verification?.execution);
});

test("each byte is fetched about once, even where the target is transposed", async () => {
  const { hub } = await expectStreamed(noisyModel({ width: 640 }), { to: "onnx", maxMemory: "256KiB" });
  expect(hub.weightBytes() / weightSize(hub)).toBeLessThan(1.02);
  expect(hub.served.filter(({ name }) => isWeights(name)).length).toBeLessThan(8);
});

test("tensors() streams, with more reads at once than Node has pool threads", async () => {
  const hub = await startHub({ tiny: LLAMA });
  const readAll = async (source: string) => {
    const reads = [];
    for await (const tensor of tensors(source, { to: "megatron-torch", tp: 2, stream: true }))
      reads.push(tensor.read());
    return Buffer.concat(await Promise.all(reads));
  };
  expect((await readAll("acme/tiny")).equals(await readAll(LLAMA))).toBe(true);
  expect(blobsOf(hub).filter((name) => name.length > 40)).toEqual([]);
});

test("--stream of a folder says that it changes nothing", async () => {
  expect((await converted(LLAMA, { to: "hf", stream: true })).said).toContain("--stream changes nothing");
});

test("a process can exit while native threads wait for a range", async () => {
  const hub = await startHub({ tiny: LLAMA });
  const script = `process.on("SIGUSR2", () => process.exit(7));
    const { convert } = await import(${JSON.stringify(join(ROOT, "dist/index.js"))});
    await convert("acme/tiny", ${JSON.stringify(fresh())}, { to: "hf", stream: true });`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", script]);
  const { length } = readFileSync(join(LLAMA, "model.safetensors"));
  hub.mischief = (answer, { name }) => {
    if (!isWeights(name) || answer.body.length < length / 2) return answer;
    child.kill("SIGUSR2");
    return MISCHIEF.stalls(answer);
  };
  expect(await once(child, "exit")).toEqual([7, null]);
});

test("the block cache reads ahead within a tensor, and forgets what it has given", async () => {
  const [start, end] = [3 * MIB + 5, 1003 * MIB];
  const [blocks, cache, zeros] = [
    cutBlocks(2000 * MIB, [start, end]),
    new BlockCache(),
    Buffer.alloc(4 * MIB),
  ];
  let fetched = 0;
  const fetch = async (_: number, length: number) => {
    fetched += length;
    return zeros.subarray(0, length);
  };
  const readThrough = async (from: number, to: number) => {
    for (let at = from; at < to; ) at += (await cache.read(blocks, fetch, at, Math.min(MIB, to - at))).length;
  };
  await readThrough(start, start + 1);
  expect(fetched).toBeGreaterThan(16 * MIB);
  await readThrough(start + 1, end);
  await readThrough(end - 8 * MIB, end);
  expect(fetched).toBe(end - start);
  await readThrough(end - 100 * MIB, end - 100 * MIB + 1);
  expect(fetched).toBe(end - start + 4 * MIB);
});
