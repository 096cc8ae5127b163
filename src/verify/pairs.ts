// Matches the logical tensors of two models, or refuses to compare them.
import type { Matrix } from "../addon/session.js";
import { shifted } from "../addon/shifted.js";
import { unique } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { present, refuseIfAny } from "../base/errors.js";
import { formatShape } from "../base/text.js";
import { type Checkpoint, matrixOf, type Weight } from "../formats/format.js";
import { band } from "../layout/matrix.js";
import { describeField, specDifferences } from "../model/fields.js";
import { sinusoidSlack } from "../model/positions.js";
import {
  isComputed,
  isNormWeight,
  isTied,
  isUnused,
  type LogicalModel,
  type LogicalTensor,
  type Role,
} from "../model/roles.js";
import { hasEncoder } from "../model/stacks.js";
import { UNIT_ROUNDOFF } from "./tolerance.js";

export interface Member {
  readonly tensor: LogicalTensor;
  readonly matrix: Matrix;
  /** For a zero-centred weight that meets a plain one: the type in which it is stored. `matrix` has 1 added. */
  readonly centredAs?: FloatType;
  /** For sinusoids: how far they may lie from those that another program computes. */
  readonly slack?: number;
}

/** A bias or a norm that only one side has is a difference, and does not prevent the comparison. */
export interface Pair {
  readonly name: string;
  readonly layer: number | null;
  readonly a: Member | undefined;
  readonly b: Member | undefined;
}

const TIEABLE: readonly Role[] = ["encoder.embedding", "head"];

/** In the order of the forward pass. Tables are cut to the rows that both have. */
export function pairTensors(a: Checkpoint, b: Checkpoint): Pair[] {
  const untied = TIEABLE.filter((role) => [a, b].some(({ model }) => !isTied(model.spec, role, "weight")));
  const [ofA, ofB] = [tensorsByName(a.model, untied), tensorsByName(b.model, untied)];
  // Rows that no position reaches are lost in a format without them, and change nothing.
  const isLost = (name: string): boolean =>
    [[a, ofA] as const, [b, ofB] as const].some(([{ weights }, tensors]) => {
      const tensor = tensors.get(name);
      return tensor && isUnused(tensor) && weights.get(tensor)?.isAssumed;
    });
  const formsDiffer = a.model.spec.zero_centred !== b.model.spec.zero_centred;
  const misfits: string[] = [];
  const pairs = unique([...ofA.keys(), ...ofB.keys()])
    .filter((name) => !isLost(name))
    .map((name): Pair => {
      const [x, y] = [ofA.get(name), ofB.get(name)];
      const { layer, isVector } = present(x ?? y);
      const isTable = layer === undefined && !isVector;
      if (!isVector && (x?.cols !== y?.cols || (x?.rows !== y?.rows && !isTable))) {
        misfits.push(`${name} is ${describeShape(x)} in A and ${describeShape(y)} in B`);
      }
      const member = (
        { weights, model }: Checkpoint,
        tensor: LogicalTensor | undefined,
      ): Member | undefined => {
        if (!tensor) return undefined;
        const rows = isTable ? Math.min(x?.rows ?? Infinity, y?.rows ?? Infinity) : tensor.rows;
        const matrix = band(matrixOf(weights, tensor), 0, rows);
        if (isComputed(model.spec, tensor))
          return { tensor, matrix, slack: slackOf(present(weights.get(tensor)), rows) };
        return formsDiffer && model.spec.zero_centred && isNormWeight(tensor)
          ? { tensor, matrix: shifted(matrix, 1, `${name} plus 1`), centredAs: matrix.dtype }
          : { tensor, matrix };
      };
      return { name, layer: layer ?? null, a: member(a, x), b: member(b, y) };
    });
  const causes = specDifferences(a.model.spec, b.model.spec).map(
    ({ field, left, right }) => `${field} is ${describeField(left)} in A and ${describeField(right)} in B`,
  );
  refuseIfAny(
    "incomparable",
    "The models cannot be compared, since their matrices differ in number or shape:",
    misfits.length > 0 ? [...causes, ...misfits.slice(0, 3)] : [],
  );
  return pairs;
}

function slackOf({ dtype }: Weight, rows: number): number {
  return sinusoidSlack(rows) + UNIT_ROUNDOFF[dtype];
}

function tensorsByName(model: LogicalModel, untied: readonly Role[]): Map<string, LogicalTensor> {
  const tensors = new Map(model.tensors().map((tensor) => [tensor.name, tensor]));
  for (const role of untied) {
    const tensor = model.tensor(role, "weight");
    if (tensor && (role === "head" || hasEncoder(model.spec))) tensors.set(`${role}.weight`, tensor);
  }
  return tensors;
}

export function describeShape(tensor: LogicalTensor | undefined): string {
  return tensor ? formatShape(tensor.isVector ? [tensor.rows] : [tensor.rows, tensor.cols]) : "absent";
}
