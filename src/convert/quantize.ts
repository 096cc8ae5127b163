// Writes the quantized tensors. Scales are found on logical tensors, so the bytes do not depend on any layout.
import type { Encoding, ScaleType } from "../addon/packed.js";
import type { Later, Matrix, Session } from "../addon/session.js";
import { append } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present, ShardsmithError } from "../base/errors.js";
import type { Progress } from "../base/progress.js";
import { matrixOf } from "../formats/format.js";
import type { FileRef } from "../io/files.js";
import type { Convention } from "../quant/convention.js";
import { globalScale } from "../quant/global-scale.js";
import { inputKey, siteKey, weightKey } from "../quant/groups.js";
import type { Ranges } from "./calibrate.js";
import type { TensorError } from "./findings.js";
import { type Batch, batchesOf, runBatches } from "./job/batches.js";
import type { Sink } from "./job/sink.js";
import type { WriteOptions } from "./options.js";
import type { Plan } from "./plan.js";
import { perTensorRecipe, scaleKey, type Unit, type Units } from "./quantize-units.js";
import type { ScaleValues } from "./scalars.js";

export async function quantize(
  session: Session,
  plan: Plan,
  { encoded, measured }: Units,
  ranges: Ranges,
  sink: Sink,
  options: WriteOptions,
): Promise<{ errors: TensorError[]; values: ScaleValues }> {
  /** Records one step of the session for each unit, and runs them in journaled batches. */
  const eachUnit = async (
    phase: Progress["phase"],
    units: readonly Unit[],
    record: (unit: Unit) => Later<number>,
  ): Promise<[Unit, number][]> => {
    const work = async (
      { items, bytes }: Batch<Unit>,
      advance: (bytes: number) => void,
    ): Promise<number[]> => {
      const laters = items.map(record);
      const onProgress = ({ bytesDone, bytesTotal }: Progress): void =>
        advance(Math.round((bytes * bytesDone) / Math.max(1, bytesTotal)));
      await session.run({ signal: options.signal, onProgress }, phase).catch(async (error) => {
        const isAboutValues = error instanceof ShardsmithError && error.code === "bad-input";
        throw (isAboutValues && (await unfitTensor(session, plan, items, options))) || error;
      });
      return laters.map((later) => later());
    };
    const batches = batchesOf(
      units.map((unit) => [unit]),
      ({ source }) => byteSize(plan.dtype, source.rows * source.cols),
    );
    const filesOf = ({ targets }: Unit): FileRef[] =>
      phase === "quantize" ? targets.map(({ codes }) => codes.file) : [];
    const results: [Unit, number][] = [];
    for await (const [items, numbers] of runBatches(batches, { phase, filesOf, work }, sink, options))
      for (const [i, unit] of items.entries()) results.push([unit, present(numbers[i])]);
    return results;
  };

  const peaks = new Map<string, number[]>();
  for (const [unit, peak] of await eachUnit("measure", measured, ({ source }) => session.largest(source)))
    append(peaks, scaleKey(unit), peak);

  const values: ScaleValues = {
    weight([first], convention) {
      const [recipe, amax] = [
        perTensorRecipe(convention),
        Math.max(...(peaks.get(weightKey(present(first))) ?? [])),
      ];
      // A tensor that is not finite is refused by name when it is encoded.
      return recipe && Number.isFinite(amax) ? globalScale(recipe, amax, plan.dtype) : 1;
    },
    input: ([first], convention) =>
      globalScale(
        present(perTensorRecipe(convention)),
        present(ranges.get(present(inputKey(present(first))))),
      ),
    cache: (layer, part) => globalScale("modelopt-fp8", present(ranges.get(siteKey(layer, part)))),
  };
  const errors = await eachUnit("quantize", encoded, ({ tensors, source, convention, targets }) => {
    const encoding = encodingOf(convention, source, plan, values.weight(tensors, convention));
    const later = session.encode(source, encoding, targets, sink.locate);
    return () => (later().squaredError === 0 ? 0 : later().squaredError / later().squaredSize);
  });
  return {
    values,
    errors: errors.map(([{ tensors }, nmse]) => ({ tensor: present(tensors[0]).name, nmse })),
  };
}

/** The encoder knows files and not tensors, so the one that stopped it is looked for. */
async function unfitTensor(
  session: Session,
  { source, dtype }: Plan,
  units: readonly Unit[],
  options: WriteOptions,
): Promise<Error | undefined> {
  const peaks = units
    .flatMap(({ tensors }) => tensors)
    .map((tensor) => ({ tensor, peak: session.largest(matrixOf(source.weights, tensor)) }));
  await session.run(options, "measure");
  const found = peaks.find(({ peak }) => !(peak() < (dtype === "fp16" ? FP16_OVERFLOW : Infinity)));
  if (!found) return undefined;
  const { stored, file } = present(source.weights.get(found.tensor)?.sources[0]);
  const subject = `${stored.name} in ${file.name} (${found.tensor.name}) holds ${found.peak()}`;
  return Number.isFinite(found.peak())
    ? new ShardsmithError("cast-overflow", `${subject}, which overflows fp16. Use --dtype bf16 or fp32.`)
    : new ShardsmithError("bad-input", `${subject}, which cannot be quantized.`);
}

const FP16_OVERFLOW = 65_520;

function encodingOf(
  { recipe, code, packing, block, scales }: Convention,
  { rows, cols }: Matrix,
  plan: Plan,
  global: number,
): Encoding {
  const stored = present(scales.dtypes[0]);
  return {
    recipe: present(recipe),
    code,
    packing: packing === "row pairs" ? packing : "rows",
    blockRows: Math.min(block[0], rows),
    blockCols: Math.min(block[1], cols),
    scaleType: stored === "uint8" ? "fp8_e8m0" : (stored as ScaleType),
    precision: plan.dtype,
    global,
  };
}
