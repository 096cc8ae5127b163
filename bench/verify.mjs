// `verify --reference` beside the bare forward pass of transformers, and the matmul beside torch's.
import { rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { Session } from "../dist/addon/session.js";
import { openSource } from "../dist/convert/source.js";
import { matrixOf } from "../dist/formats/format.js";
import { inTurn, printTable, python, shardsmith } from "./measure.mjs";
import { FULL, writeModel } from "./model.mjs";

const TOKENS = 256;
const [MOST_TIMES_PEER, MOST_MIB] = [1, 768];
const ROLES = ["mlp.up", "mlp.down"];

/** Over that matrix of every layer. Reading and widening the weights is part of the time. */
async function matmulGflops({ model, weights }, role) {
  const matrices = model.spec.sparse.map((_, layer) =>
    matrixOf(weights, model.tensor(role, "weight", layer)),
  );
  const [{ rows, cols }] = matrices;
  const session = new Session({ cuda: false, threads: availableParallelism() });
  let seconds = Infinity;
  for (let round = 0; round < 3; round++) {
    const x = session.steps.constant(Float32Array.from({ length: TOKENS * cols }, (_, i) => Math.sin(i)));
    for (const matrix of matrices) session.steps.linear(x, session.matrix(matrix));
    const start = performance.now();
    await session.run({});
    seconds = Math.min(seconds, (performance.now() - start) / 1000);
  }
  session.close();
  return {
    shape: `${TOKENS} × ${cols} × ${rows}`,
    gflops: (2 * TOKENS * rows * cols * matrices.length) / seconds / 1e9,
  };
}

/** Returns the targets that were missed. */
export async function benchVerify(folder) {
  const [model, reference, shards] = ["model", "logits.safetensors", "shards"].map((name) =>
    join(folder, name),
  );
  writeModel(model, FULL);
  const peerRuns = [];
  const forward = () => {
    const run = python("torch_forward.py", model, reference, String(TOKENS));
    peerRuns.push(JSON.parse(run.stdout));
    return { ...run, seconds: peerRuns.at(-1).forward };
  };
  // The reference is in FP32, so the limit is that of equal arithmetic and not that of a BF16 model.
  const check = () =>
    shardsmith("verify", model, "--reference", reference, "--tolerance", "1e-9", "--device", "cpu");
  const { peer, ours } = inTurn(forward, check, 2);
  shardsmith("convert", model, shards, ..."--to megatron-torch --tp 4 --pp 2".split(" "));
  const both = shardsmith("verify", model, shards, "--device", "cpu");
  const weightsOnly = shardsmith("verify", model, shards, "--no-run");

  const row = (name, { seconds, mebibytes, bottleneck }) => [
    name,
    seconds.toFixed(2),
    (seconds / peer.seconds).toFixed(2),
    mebibytes.toFixed(0),
    bottleneck,
  ];
  printTable(
    ["Job, 1.48 billion parameters in BF16", "Seconds", "Times the forward pass", "Peak MiB", "Bottleneck"],
    [
      row(`transformers' FP32 forward pass alone, ${TOKENS} tokens`, peer),
      row(`\`verify --reference\`, ${TOKENS} tokens`, ours),
      row("`verify` against TP 4 × PP 2, 128 tokens", both),
      row("the same with `--no-run`", weightsOnly),
    ],
  );

  const { checkpoint } = await openSource(model, {}, []);
  const products = [];
  for (const role of ROLES) {
    const { shape, gflops } = await matmulGflops(checkpoint, role);
    products.push([shape, gflops.toFixed(0), Math.max(...peerRuns.map((run) => run[role])).toFixed(0)]);
  }
  printTable(
    ["Matmul, tokens × in × out", "GFLOP/s, from BF16 in a file", "torch, from FP32 in memory"],
    products,
  );
  for (const path of [model, shards]) rmSync(path, { recursive: true });
  return [
    ours.seconds > MOST_TIMES_PEER * peer.seconds && "verify --reference: slower than the forward pass",
    ours.mebibytes > MOST_MIB && `verify --reference: above ${MOST_MIB} MiB`,
  ].filter(Boolean);
}
