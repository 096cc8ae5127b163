// The real bart-large-cnn to CTranslate2, beside that project's own converter.
import { join } from "node:path";
import { discarding, inTurn, printTable, python, shardsmith } from "./measure.mjs";

const MODEL = "facebook/bart-large-cnn";
const [LEAST_SPEED_UP, MOST_MIB] = [5, 256];
const JOBS = [
  { name: "FP32", flags: [], quantization: "float32" },
  { name: "FP16", flags: ["--dtype", "fp16"], quantization: "float16" },
  { name: "INT8", flags: ["--quantize", "int8"], quantization: "int8" },
];

/** Returns the targets that were missed. The round that does not count fills the Hub's cache. */
export function benchTranslation(folder) {
  const out = join(folder, "out");
  const results = JOBS.map(({ name, flags, quantization }) => ({
    name,
    ...inTurn(
      discarding(out, () =>
        python("ct2_convert.py", "--model", MODEL, "--output_dir", out, "--quantization", quantization),
      ),
      discarding(out, () => shardsmith("convert", MODEL, out, "--to", "ctranslate2", ...flags)),
      2,
    ),
  }));
  printTable(
    [
      "bart-large-cnn to CTranslate2",
      "Its converter, s",
      "Peak MiB",
      "shardsmith, s",
      "Peak MiB",
      "Times faster",
      "Bottleneck",
    ],
    results.map(({ name, peer, ours }) => [
      name,
      ...[peer, ours].flatMap(({ seconds, mebibytes }) => [seconds.toFixed(2), mebibytes.toFixed(0)]),
      (peer.seconds / ours.seconds).toFixed(1),
      ours.bottleneck,
    ]),
  );
  return results
    .flatMap(({ name, peer, ours }) => [
      peer.seconds < LEAST_SPEED_UP * ours.seconds &&
        `bart-large-cnn, ${name}: less than ${LEAST_SPEED_UP} times faster`,
      ours.mebibytes > MOST_MIB && `bart-large-cnn, ${name}: above ${MOST_MIB} MiB`,
    ])
    .filter(Boolean);
}
