// `npm run bench [-- SUITE...]`. Needs Linux and 9 GB on a RAM disk: /dev/shm, or BENCH_DIR.
// The suite `disk` needs 40 GB on a real one: see disk.mjs.
import { mkdtempSync, rmSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { join } from "node:path";
import { benchConvert } from "./convert.mjs";
import { benchDisk } from "./disk.mjs";
import { benchExport } from "./export.mjs";
import { benchHub } from "./hub.mjs";
import { shardsmith } from "./measure.mjs";
import { benchQuality } from "./quality.mjs";
import { benchQuantize } from "./quantize.mjs";
import { benchScale } from "./scale.mjs";
import { benchStart } from "./start.mjs";
import { benchTranslation } from "./translation.mjs";
import { benchVerify } from "./verify.mjs";

const SUITES = {
  start: benchStart,
  convert: benchConvert,
  quantize: benchQuantize,
  verify: benchVerify,
  export: benchExport,
  translation: benchTranslation,
  quality: benchQuality,
  scale: benchScale,
  disk: benchDisk,
  hub: benchHub,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SUITES);
if (!chosen.every((name) => name in SUITES)) {
  console.error(`The suites are: ${Object.keys(SUITES).join(", ")}.`);
  process.exit(2);
}

const { instructionSet } = JSON.parse(shardsmith("doctor", "--json").stdout);
console.log(
  `${cpus()[0].model}, ${availableParallelism()} cores, ${instructionSet}, Node ${process.versions.node}\n`,
);

const folder = mkdtempSync(join(process.env.BENCH_DIR ?? "/dev/shm", "shardsmith-bench-"));
// With a handler, Ctrl-C ends the measured process alone, and its failure leads to the clean-up below.
process.on("SIGINT", () => {});
try {
  const missed = [];
  for (const name of chosen) missed.push(...(await SUITES[name](folder)));
  console.log(missed.length === 0 ? "Every target is met." : `Missed:\n${missed.join("\n")}`);
  process.exitCode = missed.length === 0 ? 0 : 1;
} finally {
  rmSync(folder, { recursive: true, force: true });
}
