// The exports of a 3 GB model beside `cp -r` of what they write, and GPT-2 in ONNX beside optimum's.
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { installApart, inTurn, printTable, python, remove, shardsmith, timed } from "./measure.mjs";
import { FULL, writeModel } from "./model.mjs";

const [MOST_TIMES_CP, MOST_MIB, LEAST_OF_OPTIMUM] = [1.5, 256, 0.9];
const JOBS = [
  { name: "hf → trtllm, TP 4 × PP 2", flags: "--to trtllm --tp 4 --pp 2" },
  { name: "hf → onnx", flags: "--to onnx" },
];
const GPT2 = "openai-community/gpt2";
/** After a short prompt a step's time goes to the weights; after a long one the cache counts too. */
const PROMPT_LENGTHS = [16, 512];
const NEW_TOKENS = 64;

function bytesIn(folder) {
  const entries = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)));
  return entries.reduce((sum, entry) => sum + (entry.isFile() ? entry.size : 0), 0);
}

/**
 * The source is made anew for each round, so that the RAM disk never holds three models. Each side starts just after
 * a model was removed, since a virtual machine fills memory that was just freed much faster than any other.
 */
function besideCopy(folder, flags) {
  const [model, out, copy] = ["model", "out", "copy"].map((name) => join(folder, name));
  const exportModel = () => {
    remove(copy);
    writeModel(model, FULL);
    remove(out);
    return shardsmith("convert", model, out, ...flags.split(" "));
  };
  const copyOutput = () => {
    remove(model);
    return timed("cp", "-r", out, copy);
  };
  // The export goes first, since the copy needs its output.
  const { peer: job, ours: cp } = inTurn(exportModel, copyOutput, 5);
  const bytes = bytesIn(out);
  for (const path of [out, copy]) remove(path);
  return { bytes, job, cp };
}

function benchLargeModel(folder) {
  const results = JOBS.map(({ name, flags }) => ({ name, ...besideCopy(folder, flags) }));
  printTable(
    [
      "Job, 1.48 billion parameters in BF16",
      "Written, GB",
      "`cp -r`, s",
      "Job, s",
      "Times `cp`",
      "Peak MiB",
      "Bottleneck",
    ],
    results.map(({ name, bytes, job, cp }) => [
      name,
      ...[bytes / 1e9, cp.seconds, job.seconds, job.seconds / cp.seconds].map((value) => value.toFixed(2)),
      job.mebibytes.toFixed(0),
      job.bottleneck,
    ]),
  );
  return results.flatMap(({ name, job, cp }) => [
    job.seconds > MOST_TIMES_CP * cp.seconds && `${name}: above ${MOST_TIMES_CP} times cp`,
    job.mebibytes > MOST_MIB && `${name}: above ${MOST_MIB} MiB`,
  ]);
}

/** Leaves both exports in place. The round that does not count fills the Hub's cache. */
function exportGpt2(theirFolder, ourFolder) {
  installApart("optimum");
  const afresh = (out, job) => () => {
    remove(out);
    return job(out);
  };
  const { peer, ours } = inTurn(
    afresh(theirFolder, (out) => python("optimum_export.py", GPT2, out)),
    afresh(ourFolder, (out) => shardsmith("convert", GPT2, out, "--to", "onnx")),
    2,
  );
  const row = (name, out, { seconds, mebibytes, bottleneck }) => [
    name,
    (bytesIn(out) / 1e9).toFixed(2),
    seconds.toFixed(2),
    mebibytes.toFixed(0),
    bottleneck,
  ];
  printTable(
    ["Export of GPT-2 to ONNX", "Written, GB", "Seconds", "Peak MiB", "Bottleneck"],
    [row("optimum", theirFolder, peer), row("shardsmith", ourFolder, ours)],
  );
  return [ours.mebibytes > MOST_MIB && `GPT-2 → onnx: above ${MOST_MIB} MiB`];
}

function runGpt2(theirFolder, ourFolder) {
  const run = python("onnx_generate.py", "6", `${NEW_TOKENS}`, `${PROMPT_LENGTHS}`, theirFolder, ourFolder);
  const { version, rates } = JSON.parse(run.stdout);
  const results = rates.flatMap(([peer, ours], i) => [
    [`prefill of ${PROMPT_LENGTHS[i]}`, peer.prefill, ours.prefill],
    [`${NEW_TOKENS} steps after ${PROMPT_LENGTHS[i]}`, peer.decode, ours.decode],
  ]);
  printTable(
    [`GPT-2 in onnxruntime ${version}, tokens a second`, "optimum's graph", "Ours", "Ratio"],
    results.map(([name, peer, ours]) => [name, peer.toFixed(1), ours.toFixed(1), (ours / peer).toFixed(2)]),
  );
  return results.map(
    ([name, peer, ours]) =>
      ours < LEAST_OF_OPTIMUM * peer && `GPT-2, ${name}: below ${LEAST_OF_OPTIMUM} of optimum's graph`,
  );
}

/** Returns the targets that were missed. */
export function benchExport(folder) {
  const graphs = ["optimum", "ours"].map((name) => join(folder, name));
  const missed = [...benchLargeModel(folder), ...exportGpt2(...graphs), ...runGpt2(...graphs)];
  for (const path of graphs) remove(path);
  return missed.filter(Boolean);
}
