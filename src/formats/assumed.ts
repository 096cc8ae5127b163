// Tensors that a checkpoint may lack, since its framework would make them: sinusoids, and zeros.
import { memoryFile } from "../addon/files.js";
import { cached } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { ShardsmithError } from "../base/errors.js";
import type { LocalFile } from "../io/files.js";
import { sinusoids } from "../model/positions.js";
import { isComputed, isUnused, type LogicalTensor } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { Weight } from "./format.js";

const MOST_VALUES = 1 << 27;

export class AssumedWeights {
  /** Both stacks have the same tables. */
  private readonly files = new Map<string, LocalFile>();

  constructor(private readonly spec: ModelSpec) {}

  /** `dtype` is the type that it is written in. */
  of(tensor: LogicalTensor, dtype: FloatType): Weight {
    const { name, rows, cols } = tensor;
    const file = cached(this.files, name.replace("encoder.", ""), () => this.fileOf(tensor));
    const stored = { name, dtype: "fp32", shape: [rows, cols] } as const;
    const extent = {
      row: 0,
      col: 0,
      rows,
      cols,
      file,
      offset: 0,
      rowStride: cols,
      colStride: 1,
      tensor,
      stored,
    };
    return { dtype: "fp32", widenedFrom: dtype, isAssumed: true, sources: [extent], replicas: [] };
  }

  /** Its values are computed when they are first read, which many jobs never do. */
  private fileOf(tensor: LogicalTensor): LocalFile {
    const [spec, { name, rows, cols }] = [this.spec, tensor];
    if (rows * cols > MOST_VALUES)
      throw new ShardsmithError(
        "bad-config",
        `${name} would have ${rows} rows. --set gives the model fewer positions.`,
      );
    const [label, first] = isComputed(spec, tensor)
      ? ["the computed sinusoids", isUnused(tensor) ? 0 : spec.position_offset]
      : ["the zeros that stand for it", undefined];
    const values = (): Float32Array =>
      first === undefined ? new Float32Array(rows * cols) : sinusoids(spec, first, rows);
    return memoryFile(label, 4 * rows * cols, () => new Uint8Array(values().buffer));
  }
}
