// A large model on a real disk, beside `cp -r` and `sync`. It needs twice the model's size there.
// BENCH_DISK is a folder on that disk (the repository's own), and BENCH_DISK_GB the size (20).
import { mkdtempSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { inRepo, inTurn, printTable, remove, shardsmith, timed } from "./measure.mjs";
import { FULL, layersFor, writeModel } from "./model.mjs";

const [MOST_TIMES_CP, MOST_MIB, ROUNDS] = [1.3, 256, 2];
const JOBS = ["--to megatron-torch --tp 4 --pp 2", "--to hf --dtype fp16"];

/** Both sides start with nothing left to flush, and with a source that is not in the page cache. */
function fromCold(model, out, job) {
  return () => {
    timed("sync", "--file-system", model);
    for (const name of readdirSync(model))
      timed("dd", `if=${join(model, name)}`, "iflag=nocache", "count=0", "status=none");
    const result = job();
    remove(out);
    return result;
  };
}

function measure(folder, gigabytes) {
  const [model, out] = ["model", "out"].map((name) => join(folder, name));
  const bytes = writeModel(model, { ...FULL, layers: layersFor(FULL, gigabytes * 1e9) });
  // Where the file system can share blocks between files, `cp` would otherwise copy nothing.
  const copy = () =>
    timed("sh", "-c", 'cp -r --reflink=never "$0" "$1" && sync --file-system "$1"', model, out);
  const results = JOBS.map((flags) => {
    const convert = () => shardsmith("convert", model, out, ...flags.split(" "));
    return { flags, ...inTurn(fromCold(model, out, copy), fromCold(model, out, convert), ROUNDS) };
  });
  return { bytes, results };
}

/** Returns the targets that were missed. */
export function benchDisk() {
  const gigabytes = Number(process.env.BENCH_DISK_GB ?? 20);
  if (!(gigabytes > 0)) throw new Error("BENCH_DISK_GB must be a number above 0.");
  const folder = mkdtempSync(join(process.env.BENCH_DISK ?? inRepo(""), "shardsmith-bench-"));
  try {
    const { bytes, results } = measure(folder, gigabytes);
    printTable(
      [
        `On disk, ${(bytes / 1e9).toFixed(1)} GB`,
        "`cp -r` and `sync`, s",
        "Job, s",
        "Times `cp`",
        "Peak MiB",
        "Bottleneck",
      ],
      results.map(({ flags, peer, ours }) => [
        `\`${flags}\``,
        ...[peer.seconds, ours.seconds, ours.seconds / peer.seconds].map((value) => value.toFixed(2)),
        ours.mebibytes.toFixed(0),
        ours.bottleneck,
      ]),
    );
    return results
      .flatMap(({ flags, peer, ours }) => [
        ours.seconds > MOST_TIMES_CP * peer.seconds && `on disk, ${flags}: above ${MOST_TIMES_CP} times cp`,
        ours.mebibytes > MOST_MIB && `on disk, ${flags}: above ${MOST_MIB} MiB`,
      ])
      .filter(Boolean);
  } finally {
    remove(folder);
  }
}
