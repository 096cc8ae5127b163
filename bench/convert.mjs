// Conversions of a 3 GB model beside `cp -r` of their source, and a plain PyTorch script on the first job.
// Then a 2 GB model whose experts are stored transposed, with gate and up alternating element by element.
import { join } from "node:path";
import { discarding, inTurn, printTable, python, remove, shardsmith, timed } from "./measure.mjs";
import { FULL, FULL_EXPERTS, TENTH, TENTH_EXPERTS, writeModel } from "./model.mjs";

const [MOST_TIMES_CP, MOST_MIB] = [1.5, 256];
/** The peak may differ by this much between the sizes and still count as the same. */
const PEAK_SLACK_MIB = 16;
const RANKS = "--to megatron-torch --tp 4 --pp 2";

/** `from` is the conversion that makes a job's source. */
const DENSE_JOBS = [
  { name: "hf → megatron-torch, TP 4 × PP 2", flags: RANKS },
  { name: "hf → megatron", flags: "--to megatron" },
  { name: "hf → hf, BF16 → FP16", flags: "--to hf --dtype fp16" },
  { name: "megatron → hf", from: "--to megatron", flags: "--to hf" },
  { name: "megatron-torch, TP 4 × PP 2 → hf", from: RANKS, flags: "--to hf" },
  { name: "megatron-torch, TP 4 × PP 2 → TP 8", from: RANKS, flags: "--to megatron-torch --tp 8" },
];
const EXPERT_JOBS = [
  { name: "gpt-oss, 2.0 GB: hf → megatron", flags: "--to megatron" },
  { name: "gpt-oss, 2.0 GB: megatron → hf", from: "--to megatron", flags: "--to hf" },
];
const JOBS = [...DENSE_JOBS, ...EXPERT_JOBS];

/** Returns the targets that were missed. */
export function benchConvert(folder) {
  const [model, middle, out] = ["model", "middle", "out"].map((name) => join(folder, name));
  const measureAll = (jobs, size, rounds) => {
    const bytes = writeModel(model, size);
    const results = jobs.map(({ from, flags }) => {
      if (from) shardsmith("convert", model, middle, ...from.split(" "));
      const source = from ? middle : model;
      const copy = discarding(out, () => timed("cp", "-r", source, out));
      const result = inTurn(
        copy,
        discarding(out, () => shardsmith("convert", source, out, ...flags.split(" "))),
        rounds,
      );
      remove(middle);
      return result;
    });
    return { bytes, results };
  };

  const small = measureAll(DENSE_JOBS, TENTH, 1);
  const large = measureAll(DENSE_JOBS, FULL, 5);
  const script = discarding(out, () => python("torch_convert.py", model, out, "4", "2"));
  const torch = inTurn(
    discarding(out, () => timed("cp", "-r", model, out)),
    script,
    2,
  );
  small.results.push(...measureAll(EXPERT_JOBS, TENTH_EXPERTS, 1).results);
  large.results.push(...measureAll(EXPERT_JOBS, FULL_EXPERTS, 5).results);
  remove(model);

  const row = (name, { peer, ours }) => [
    name,
    peer.seconds.toFixed(2),
    ours.seconds.toFixed(2),
    (ours.seconds / peer.seconds).toFixed(2),
    ours.mebibytes.toFixed(0),
  ];
  const gigabytes = ({ bytes }) => `${(bytes / 1e9).toFixed(2)} GB`;
  printTable(
    [
      `Job, ${gigabytes(large)}`,
      "`cp -r`, s",
      "Job, s",
      "Times `cp`",
      "Peak MiB",
      `Peak at ${gigabytes(small)}`,
      "Bottleneck",
    ],
    [
      ...JOBS.map(({ name }, i) => [
        ...row(name, large.results[i]),
        small.results[i].ours.mebibytes.toFixed(0),
        large.results[i].ours.bottleneck,
      ]),
      [...row("PyTorch script, first job", torch), "", ""],
    ],
  );
  return JOBS.flatMap(({ name }, i) => {
    const { peer, ours } = large.results[i];
    return [
      ours.seconds > MOST_TIMES_CP * peer.seconds && `${name}: above ${MOST_TIMES_CP} times cp`,
      ours.mebibytes > MOST_MIB && `${name}: above ${MOST_MIB} MiB`,
      ours.mebibytes > small.results[i].ours.mebibytes + PEAK_SLACK_MIB &&
        `${name}: the peak grows with the model`,
    ].filter(Boolean);
  });
}
