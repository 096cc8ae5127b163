import { product } from "../base/collections.js";
import { damaged } from "../base/errors.js";
import { requireWithin } from "../base/limits.js";
import { formatShape } from "../base/text.js";
import type { TensorHeader } from "../layout/storage.js";

/** What every container asks of a tensor that it reads, before anything is computed from its shape. */
export function checkHeader({ name, shape }: Omit<TensorHeader, "dtype">, file: string): void {
  requireWithin("nameLength", name.length, file);
  requireWithin("rank", shape.length, `${name} in ${file}`);
  // Strides leave out an axis, so a size of 0 is no excuse for the others.
  if (!Number.isSafeInteger(8 * product(shape.map((size) => size || 1))))
    throw damaged(file, `gives ${name} the impossible shape ${formatShape(shape)}`);
}
