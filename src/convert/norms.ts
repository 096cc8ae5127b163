// Brings a source's norms into the form that the target has: plain, or zero-centred.
import { shifted } from "../addon/shifted.js";
import { present } from "../base/errors.js";
import { plural } from "../base/text.js";
import { type Checkpoint, type Format, matrixOf, type Weight } from "../formats/format.js";
import { KEPT_NORMS_FILE } from "../formats/kept-norms.js";
import { inFormOf } from "../formats/norms.js";
import type { Box } from "../layout/box.js";
import { crop } from "../layout/matrix.js";
import type { TensorExtent } from "../layout/storage.js";
import { isNormWeight, type LogicalTensor } from "../model/roles.js";
import { withSession } from "../runtime/device.js";

type Weights = Checkpoint["weights"];

const ADDED =
  "The norms' weights are zero-centred, and the target has no such form, so 1 is added to them. The sums are " +
  "rounded to the output's type, where small weights lose digits: in bf16, 1.001 is 1. --dtype fp32 loses the least.";

/** Its `adapter` still runs what is stored. */
export async function withNormsFor(
  { normForms }: Format,
  source: Checkpoint,
  notices: string[],
): Promise<Checkpoint> {
  const { model, family, weights } = source;
  const isCentred = model.spec.zero_centred;
  if (isCentred && normForms === "either") return source; // Only that form keeps the digits of small weights.
  const familyIsCentred = (family ? inFormOf(family, model.spec) : model.spec).zero_centred;
  const centres = familyIsCentred && normForms !== "plain";
  if (centres === isCentred) return source;

  const norms = new Map([...weights].filter(([tensor]) => isNormWeight(tensor)));
  const changed = centres ? await centred(norms, source.keptNorms, notices) : plus(norms, 1);
  if (!centres) notices.push(ADDED);
  return {
    ...source,
    model: model.withZeroCentred(centres),
    weights: new Map([...weights, ...changed]),
    keptNorms: familyIsCentred && !centres ? norms : undefined,
  };
}

/** The weights as they were before 1 was added, and otherwise the difference. */
async function centred(norms: Weights, kept: Weights | undefined, notices: string[]): Promise<Weights> {
  const restored = kept ? await stillTrue(kept, norms) : new Map<LogicalTensor, Weight>();
  if (restored.size < norms.size) {
    notices.push(
      `This family's norms are zero-centred, and the source holds them plus 1, so 1 is subtracted from ` +
        `${plural(norms.size - restored.size, "tensor")}${kept ? ` that ${KEPT_NORMS_FILE} does not match` : ""}. ` +
        "Digits that were lost when it was added do not come back.",
    );
  }
  return new Map([...plus(norms, -1), ...restored]);
}

/** A norm may have been edited since. So a kept weight counts only if, plus 1, it rounds to every stored copy. */
function stillTrue(kept: Weights, norms: Weights): Promise<Weights> {
  return withSession("cpu", { threads: 1 }, [], async (session) => {
    const checks = [...norms].flatMap(([tensor, { dtype, replicas }]) => {
      const weight = kept.get(tensor);
      if (!weight) return [];
      const stored = matrixOf(norms, tensor);
      const sum = shifted(matrixOf(kept, tensor), 1, KEPT_NORMS_FILE);
      const comparisons = [
        session.compare(sum, stored, dtype === "fp32" ? [] : ["fp32", dtype]),
        ...replicas.map((copy) =>
          session.compare(crop(stored, copy), crop({ ...stored, extents: [copy] }, copy)),
        ),
      ];
      return { entry: [tensor, { ...weight, widenedFrom: dtype }] as const, comparisons };
    });
    await session.run({});
    const passed = checks.filter(({ comparisons }) => comparisons.every((later) => later().apart === 0));
    return new Map(passed.map(({ entry }) => entry));
  });
}

function plus(norms: Weights, by: number): Weights {
  return new Map([...norms].map(([tensor, weight]) => [tensor, shiftedWeight(tensor, weight, by)]));
}

/** Each replica is shifted too, so that it is still compared. */
function shiftedWeight(
  tensor: LogicalTensor,
  { dtype, widenedFrom, sources, replicas }: Weight,
  by: number,
): Weight {
  const { rows, cols } = tensor;
  const extentOf = (box: Box, extents: readonly TensorExtent[]): TensorExtent => {
    const { stored, file } = present(extents[0]);
    const sum = shifted(crop({ rows, cols, dtype, extents }, box), by, file.name);
    return { ...present(sum.extents[0]), row: box.row, tensor, stored };
  };
  return {
    dtype: "fp32",
    widenedFrom: widenedFrom ?? dtype,
    sources: [extentOf({ row: 0, col: 0, rows, cols }, sources)],
    replicas: replicas.map((replica) => extentOf(replica, [replica])),
  };
}
