// Looks for NaN and infinity in every weight of one model, and in the scales of quantized ones.

import type { Matrix, Session } from "../addon/session.js";
import { withCommas } from "../base/digits.js";
import { present, ShardsmithError } from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import { plural } from "../base/text.js";
import { type Checkpoint, matrixOf } from "../formats/format.js";
import { contains } from "../layout/box.js";
import type { LogicalTensor } from "../model/roles.js";
import { packedFilesOf } from "../quant/module.js";
import type { WeightDifference } from "./result.js";
import { positionIn, where } from "./weights.js";

/** In the order of the forward pass. */
export async function findNotFinite(
  session: Session,
  { weights }: Checkpoint,
  supervision: Supervision,
): Promise<WeightDifference[]> {
  const suspects = await findSuspects(session, [...weights.keys()], weights, supervision);
  const differences: WeightDifference[] = [];
  for (const tensor of weights.keys()) {
    const matrix = matrixOf(weights, tensor);
    const detail =
      (await inputScaleFault(tensor, matrix)) ??
      (suspects.has(tensor) ? await describeFault(session, tensor, weights, supervision) : undefined);
    if (detail)
      differences.push({ tensor: tensor.name, layer: tensor.layer ?? null, detail, cause: "not finite" });
  }
  return differences;
}

/** One pass over all. A bad scale stops a run without naming its tensor, so then each is tried alone. */
async function findSuspects(
  session: Session,
  tensors: readonly LogicalTensor[],
  weights: Checkpoint["weights"],
  supervision: Supervision,
): Promise<Set<LogicalTensor>> {
  const peaks = tensors.map((tensor) => session.largest(matrixOf(weights, tensor)));
  const fault = await damageIn(() => session.run(supervision, "compare"));
  return new Set(tensors.filter((_, i) => fault !== undefined || !Number.isFinite(peaks[i]?.())));
}

async function describeFault(
  session: Session,
  tensor: LogicalTensor,
  weights: Checkpoint["weights"],
  supervision: Supervision,
): Promise<string | undefined> {
  const [matrix, { sources }] = [matrixOf(weights, tensor), present(weights.get(tensor))];
  const later = session.compare(matrix, matrix); // Only what is not finite differs from itself.
  const fault = await damageIn(() => session.run(supervision));
  if (fault !== undefined) return `${tensor.name} cannot be read: ${fault}`;
  const { apart, first, firstA } = later();
  if (apart === 0) return undefined;
  const [row, col] = [Math.floor(first / matrix.cols), first % matrix.cols];
  const holder = present(sources.find((extent) => contains(extent, row, col)));
  return (
    `${tensor.name} (${where(holder)}) is not finite in ${withCommas(apart)} of ` +
    `${plural(matrix.rows * matrix.cols, "value")}: ${positionIn(tensor, row, col)} is ${firstA}.`
  );
}

async function inputScaleFault(tensor: LogicalTensor, matrix: Matrix): Promise<string | undefined> {
  const fault = await damageIn(() => packedFilesOf(matrix).map((file) => file.inputRounding?.()));
  return fault && `The input of ${tensor.name} cannot be scaled: ${fault}`;
}

/** What `read` finds damaged, if anything. */
async function damageIn(read: () => unknown): Promise<string | undefined> {
  try {
    await read();
    return undefined;
  } catch (error) {
    if (error instanceof ShardsmithError && error.code === "damaged-file") return error.message;
    throw error;
  }
}
