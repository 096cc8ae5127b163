// What each scheme costs the real GPT-2 in our runtime: KL from the FP32 model, and perplexity.
import { readFileSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { Session } from "../dist/addon/session.js";
import { cut } from "../dist/convert/corpus.js";
import { openSource } from "../dist/convert/source.js";
import { loadTokenizer } from "../dist/formats/tokenizer.js";
import { convert } from "../dist/index.js";
import { batchOf } from "../dist/runtime/batch.js";
import { Forward } from "../dist/runtime/forward.js";
import { NativeOps } from "../dist/runtime/native-ops.js";
import { inRepo, printTable } from "./measure.mjs";

const MODEL = "openai-community/gpt2";
const TEXT = "/usr/share/common-licenses/GPL-3";
/** Another text than the one that is scored. */
const calibrate = inRepo("LICENSE");
const JOBS = [
  ["`fp8`, weights and activations", { quantize: "fp8", calibrate }],
  ["`fp8-block`", { quantize: "fp8-block" }],
  ["`fp8-channel`", { quantize: "fp8-channel" }],
  ["`int8`", { quantize: "int8" }],
  ["`int4`, groups of 128", { quantize: "int4" }],
  ["`nvfp4`, weights alone", { quantize: "nvfp4" }],
  ["`nvfp4`, weights and activations", { quantize: "nvfp4", calibrate }],
];
const ROWS_AT_ONCE = 128;

function surprise(logits, token) {
  let [peak, total] = [-Infinity, 0];
  for (let i = 0; i < logits.length; i++) if (logits[i] > peak) peak = logits[i];
  // What lies 20 below the peak adds less than 1e-4 in all.
  for (let i = 0; i < logits.length; i++) if (logits[i] > peak - 20) total += Math.exp(logits[i] - peak);
  return peak + Math.log(total) - logits[token];
}

/** Adds one sequence to each model's sums. The first model is the one that the others are compared with. */
async function score(session, models, tokens, sums) {
  const ops = new NativeOps(session, batchOf([tokens]));
  const states = models.map((model) => new Forward(ops, model).hiddenStates());
  for (const { id } of states) session.kept(id);
  for (let first = 0; first < tokens.length - 1; first += ROWS_AT_ONCE) {
    const count = Math.min(ROWS_AT_ONCE, tokens.length - 1 - first);
    const logits = models.map((model, m) =>
      ops.linear(ops.rows(states[m], first, count), { weight: model.table("head") }),
    );
    const later = logits.map((own) => [ops.measure(logits[0], own), session.readBuffer(own.id)]);
    await session.run({});
    for (const [m, [tally, values]] of later.entries()) {
      const { width } = logits[m];
      for (let row = 0; row < count; row++)
        sums[m].nll += surprise(values().subarray(row * width, (row + 1) * width), tokens[first + row + 1]);
      sums[m].kl += tally().kl;
      sums[m].agreeing += tally().agreeing;
    }
  }
}

/** It has no target. */
export async function benchQuality(folder) {
  const paths = JOBS.map((_, i) => join(folder, `gpt2-${i}`));
  for (const [i, [, options]] of JOBS.entries()) await convert(MODEL, paths[i], { to: "hf", ...options });
  const opened = await Promise.all(
    [MODEL, ...paths].map(async (path) => (await openSource(path, {}, [])).checkpoint),
  );
  const tokens = (await loadTokenizer(opened[0].assets, "bench")).encode(readFileSync(TEXT, "utf8"));
  const sequences = cut(tokens, opened[0].model.spec.context);

  const session = new Session({ cuda: false, threads: availableParallelism() });
  const [models, sums] = [
    opened.map((checkpoint) => checkpoint.adapter()),
    opened.map(() => ({ nll: 0, kl: 0, agreeing: 0 })),
  ];
  for (const sequence of sequences) await score(session, models, sequence, sums);
  session.close();
  for (const path of paths) rmSync(path, { recursive: true });

  const scored = tokens.length - sequences.length;
  printTable(
    [`GPT-2, ${scored} tokens`, "Perplexity", "KL, nats", "Top-1 agreement"],
    sums.map(({ nll, kl, agreeing }, m) => [
      m === 0 ? "FP32" : JOBS[m - 1][0],
      Math.exp(nll / scored).toFixed(2),
      (kl / scored).toFixed(4),
      `${((100 * agreeing) / scored).toFixed(1)}%`,
    ]),
  );
  return [];
}
