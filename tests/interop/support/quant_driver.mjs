// Runs the addon's encoders and decoders on raw files, for what no command reaches. Jobs come as JSON on stdin.
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { derivedFile } from "../../../dist/addon/files.js";
import { Session } from "../../../dist/addon/session.js";
import { globalScale } from "../../../dist/quant/global-scale.js";

const session = new Session({ cuda: false, threads: 2 });
const fileAt = (path) => ({ name: path, path, size: statSync(path).size });
const start = (path) => ({ file: fileAt(path), offset: 0 });

function matrixIn(file, rows, cols, dtype) {
  const extent = { row: 0, col: 0, rows, cols, file, offset: 0, rowStride: cols, colStride: 1 };
  return { rows, cols, dtype, extents: [extent] };
}

async function finish(later) {
  await session.run({});
  return later();
}

async function encode({ source, rows, cols, dtype, encoding, codes, scales }) {
  const matrix = matrixIn(fileAt(source), rows, cols, dtype);
  const hasGlobal = ["modelopt-fp8", "modelopt-nvfp4"].includes(encoding.recipe);
  const global = hasGlobal
    ? globalScale(encoding.recipe, await finish(session.largest(matrix)), encoding.precision)
    : 1;
  const target = {
    row: 0,
    col: 0,
    rows,
    cols,
    codes: start(codes),
    scales: scales ? start(scales) : undefined,
  };
  const sums = await finish(session.encode(matrix, { ...encoding, global }, [target], (file) => file.path));
  return { global, ...sums };
}

async function decode({ packed, codes, scales, target }) {
  const file = derivedFile("packed", "packed", {
    ...packed,
    kind: "packed",
    gives: "values",
    codes: { ...packed.codes, ...start(codes) },
    scales: { ...packed.scales, ...start(scales) },
  });
  const values = session.load(matrixIn(file, packed.rows, packed.cols, "fp32"));
  writeFileSync(target, Float32Array.from(await finish(session.readBuffer(values))));
}

const scaleOf = ({ recipe, amax }) => globalScale(recipe, amax);

const results = [];
for (const job of JSON.parse(readFileSync(0, "utf8")))
  results.push(await { encode, decode, scaleOf }[job.kind](job));
session.close();
console.log(JSON.stringify(results));
