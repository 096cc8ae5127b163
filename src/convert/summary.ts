// A checkpoint in a few figures, and those in words.
import { sum } from "../base/collections.js";
import { byteSize, FLOAT_TYPES, type FloatType } from "../base/dtype.js";
import { present } from "../base/errors.js";
import { plural } from "../base/text.js";
import type { Checkpoint, SourceFormat, Weight } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";
import { sizeOf } from "../layout/storage.js";
import { packedFilesOf, schemesOf } from "../quant/module.js";

/** Whether its FP32 values come from codes, and so say nothing of the type that the model computes in. */
export function isDecoded({ sources, widenedFrom }: Weight): boolean {
  return widenedFrom === undefined && packedFilesOf({ extents: sources }).length > 0;
}

/** The type that most of the weights have, quantized ones aside. */
export function mainDtype({ weights }: Checkpoint): FloatType {
  const floats = [...weights].filter(([, weight]) => !isDecoded(weight));
  const count = (dtype: FloatType): number =>
    sum(
      floats.map(([{ rows, cols }, weight]) =>
        (weight.widenedFrom ?? weight.dtype) === dtype ? rows * cols : 0,
      ),
    );
  const counts = FLOAT_TYPES.map(count);
  return present(FLOAT_TYPES[counts.indexOf(Math.max(...counts))]);
}

export interface CheckpointSummary {
  readonly format: SourceFormat;
  /** Null for a Megatron model that no family describes. */
  readonly family: string | null;
  readonly layout: Layout;
  /** The type that most of the weights have. */
  readonly dtype: FloatType;
  /** The scheme of its quantized weights, if it has any. */
  readonly quantization: string | null;
  readonly parameters: number;
  /** Of the weights, without replicas and padding. */
  readonly bytes: number;
  readonly iteration?: number | "release" | undefined;
}

export function summarize(checkpoint: Checkpoint): CheckpointSummary {
  const { format, family, layout, model, weights, iteration, quantization } = checkpoint;
  const floats = [...weights].filter(([, weight]) => !isDecoded(weight) && !weight.isAssumed);
  const packed = quantization?.modules.flatMap(({ parts }) => Object.values(parts)) ?? [];
  return {
    format,
    family: family?.name ?? null,
    layout,
    dtype: mainDtype(checkpoint),
    quantization: (quantization && schemesOf(quantization)) || null,
    parameters: model.parameterCount(),
    bytes:
      sum(
        floats.map(([{ rows, cols }, { dtype, widenedFrom }]) => byteSize(widenedFrom ?? dtype, rows * cols)),
      ) + sum(packed.map(sizeOf)),
    iteration,
  };
}

export function describeLayout({ tp, pp, vpp, ep, etp, firstStageLayers, lastStageLayers }: Layout): string {
  const sizes = Object.entries({ TP: tp, PP: pp, VPP: vpp, EP: ep }).filter(([, size]) => size > 1);
  const words = [
    sizes.map(([name, size]) => `${name} ${size}`).join(" × "),
    etp !== tp && `ETP ${etp}`,
    firstStageLayers && `first stage ${plural(firstStageLayers, "layer")}`,
    lastStageLayers && `last stage ${plural(lastStageLayers, "layer")}`,
  ];
  return words.filter(Boolean).join(", ") || "unsharded";
}

export function describeSide({
  format,
  layout,
  dtype,
  quantization,
}: Pick<CheckpointSummary, "format" | "layout" | "dtype" | "quantization">): string {
  return `${format} (${describeLayout(layout)}, ${quantization ? `${quantization} and ` : ""}${dtype})`;
}
