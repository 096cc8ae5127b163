// Jobs on 10,000 and on 100,000 tensors: planning terabytes from sparse files, and converting small tensors.
import { join } from "node:path";
import { HUGE, SMALL, writeManyTensors } from "./many-tensors.mjs";
import { discarding, inTurn, printTable, remove, shardsmithWithin } from "./measure.mjs";

const [MOST_GROWTH, MOST_MIB, MOST_SECONDS_TO_PLAN, OPEN_FILES] = [12, 1024, 10, 1024];
const LAYERS = [12, 120];
const RANKS = "--to megatron-torch --tp 8 --pp 4 --ep 8";
const TARGETS = [RANKS, "--to megatron", "--to hf", "--to trtllm --tp 8 --pp 4", "--to onnx"];

/** `commandFor` gets the paths of one size. Returns the results for both sizes. */
function atBothSizes(name, sizes, commandFor, rounds) {
  const jobs = sizes.map((paths) =>
    discarding(paths.out, () => shardsmithWithin(OPEN_FILES, ...commandFor(paths))),
  );
  const { peer: few, ours: many } = inTurn(...jobs, rounds);
  return { name, few, many };
}

function writeModels(folder, size) {
  return LAYERS.map((layers) => {
    const [model, ranks, out] = ["model", "ranks", "out"].map((name) => join(folder, `${name}-${layers}`));
    return { model, ranks, out, ...writeManyTensors(model, size, layers) };
  });
}

const convert = (from, to, flags) => ["convert", from, to, ...flags.split(" ")];

function plan(folder) {
  const sizes = writeModels(folder, HUGE);
  const results = TARGETS.map((flags) =>
    atBothSizes(`\`${flags}\``, sizes, ({ model, out }) => convert(model, out, `${flags} --dry-run`), 2),
  );
  report(`Planning ${(sizes[1].bytes / 1e12).toFixed(2)} TB`, sizes, results);
  for (const { model } of sizes) remove(model);
  return results;
}

function carryOut(folder) {
  const sizes = writeModels(folder, SMALL);
  const results = [RANKS, "--to megatron", "--to hf", "--to hf --quantize int8"].map((flags) =>
    atBothSizes(`\`${flags}\``, sizes, ({ model, out }) => convert(model, out, flags), 1),
  );
  for (const { model, ranks } of sizes) shardsmithWithin(OPEN_FILES, ...convert(model, ranks, RANKS));
  results.push(
    atBothSizes("those 256 ranks `--to hf`", sizes, ({ ranks, out }) => convert(ranks, out, "--to hf"), 1),
    atBothSizes(
      "`verify --no-run` against them",
      sizes,
      ({ model, ranks }) => ["verify", model, ranks, "--no-run"],
      1,
    ),
  );
  report(`Converting ${(sizes[1].bytes / 1e9).toFixed(2)} GB`, sizes, results);
  for (const path of sizes.flatMap(({ model, ranks }) => [model, ranks])) remove(path);
  return results;
}

function report(title, sizes, results) {
  const counts = sizes.map(({ tensors }) => `${tensors.toLocaleString("en")} tensors, s`);
  printTable(
    [title, ...counts, "Growth", "Processor, s", "Peak MiB", "Bottleneck"],
    results.map(({ name, few, many }) => [
      name,
      ...[few.seconds, many.seconds, many.seconds / few.seconds, many.cpuSeconds].map((value) =>
        value.toFixed(1),
      ),
      many.mebibytes.toFixed(0),
      many.bottleneck,
    ]),
  );
}

/** Returns the targets that were missed. */
export function benchScale(folder) {
  const [plans, jobs] = [plan(folder), carryOut(folder)];
  return [
    ...plans.flatMap(({ name, many }) => [
      many.seconds > MOST_SECONDS_TO_PLAN && `planning ${name}: above ${MOST_SECONDS_TO_PLAN} s`,
      many.mebibytes > MOST_MIB && `planning ${name}: above ${MOST_MIB} MiB`,
    ]),
    ...[...plans, ...jobs].map(
      ({ name, few, many }) =>
        many.seconds > MOST_GROWTH * few.seconds &&
        `${name}: 10 times the tensors take over ${MOST_GROWTH} times as long`,
    ),
  ].filter(Boolean);
}
