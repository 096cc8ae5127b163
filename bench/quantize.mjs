// Quantizing a 3 GB model beside `cp -r` of it and beside compressed-tensors, and dequantizing beside `cp -r` of
// the result.
import { join } from "node:path";
import { discarding, inTurn, printTable, python, remove, shardsmith, timed } from "./measure.mjs";
import { FULL, writeModel } from "./model.mjs";

const [MOST_TIMES_CP, MOST_MIB, ROUNDS] = [2, 256, 2];

/** `fp8` is left out, since it needs calibration. */
const SCHEMES = ["fp8-block", "fp8-channel", "int8", "int4", "nvfp4"];
const PEER_SCHEMES = ["fp8-channel", "int4"];

function measureScheme(scheme, { model, packed, out }) {
  const quantize = (to) => shardsmith("convert", model, to, "--to", "hf", "--quantize", scheme);
  const dequantize = () => shardsmith("convert", packed, out, "--to", "hf", "--dtype", "bf16");
  // What dequantizing writes has the model's tensors and types, so one copy is the measure of both jobs.
  const copy = discarding(out, () => timed("cp", "-r", model, out));
  const there = inTurn(
    copy,
    discarding(out, () => quantize(out)),
    ROUNDS,
  );
  quantize(packed);
  const back = inTurn(copy, discarding(out, dequantize), ROUNDS);
  remove(packed);
  return [
    { name: `BF16 → ${scheme}`, ...there },
    { name: `${scheme} → BF16`, ...back },
  ];
}

/** Once, since it takes long. */
function measurePeer(scheme, { model, out }, copy) {
  const ours = discarding(out, () => python("torch_quantize.py", model, out, scheme))();
  return { name: `compressed-tensors, BF16 → ${scheme}`, peer: copy, ours };
}

/** Returns the targets that were missed. */
export function benchQuantize(folder, size = FULL) {
  const paths = Object.fromEntries(["model", "packed", "out"].map((name) => [name, join(folder, name)]));
  const bytes = writeModel(paths.model, size);
  const jobs = SCHEMES.flatMap((scheme) => measureScheme(scheme, paths));
  const peers = PEER_SCHEMES.map((scheme) => measurePeer(scheme, paths, jobs.at(-1).peer));
  remove(paths.model);

  printTable(
    [`Job, ${(bytes / 1e9).toFixed(2)} GB`, "`cp -r`, s", "Job, s", "Times `cp`", "Peak MiB", "Bottleneck"],
    [...jobs, ...peers].map(({ name, peer, ours }) => [
      name,
      peer.seconds.toFixed(2),
      ours.seconds.toFixed(2),
      (ours.seconds / peer.seconds).toFixed(2),
      ours.mebibytes.toFixed(0),
      ours.bottleneck,
    ]),
  );
  return jobs.flatMap(({ name, peer, ours }) =>
    [
      ours.seconds > MOST_TIMES_CP * peer.seconds && `${name}: above ${MOST_TIMES_CP} times cp`,
      ours.mebibytes > MOST_MIB && `${name}: above ${MOST_MIB} MiB`,
    ].filter(Boolean),
  );
}
