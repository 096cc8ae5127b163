// The scales of a KV cache, which no weight's decoding reads.
import { product, range } from "../base/collections.js";
import { byteSize, isFloatType } from "../base/dtype.js";
import { present, refuseIfAny } from "../base/errors.js";
import { readNumberNow } from "../io/numbers.js";
import type { StoredTensor } from "../layout/storage.js";
import type { Quantization } from "./module.js";
import { holdNumbers } from "./numbers.js";

/** One for the layer, or one for each head. */
export function valuesOf({ dtype, shape, chunks }: StoredTensor): number[] {
  const { file, offset } = present(chunks[0]);
  return isFloatType(dtype)
    ? range(product(shape)).map((i) => readNumberNow(file, offset + byteSize(dtype, i), dtype))
    : [];
}

export async function checkCacheScales({ cacheScales }: Quantization, layers: number): Promise<void> {
  await holdNumbers([...cacheScales.values()].flatMap(({ key, value }) => [key, value]));
  const problems = [...cacheScales].flatMap(([layer, { key, value }]) =>
    [...new Set([key, value])].flatMap((tensor) => {
      const [subject, values] = [`${tensor.chunks[0]?.file.name}: ${tensor.name}`, valuesOf(tensor)];
      if (layer >= layers) return [`${subject} is of layer ${layer}, and the model has ${layers}.`];
      const isScale = values.length > 0 && values.every((one) => Number.isFinite(one) && one > 0);
      return isScale
        ? []
        : [`${subject} is ${values.join(", ") || tensor.dtype}, but a scale must be finite and above 0.`];
    }),
  );
  refuseIfAny("damaged-file", "The KV cache's scales are not valid:", problems);
}
