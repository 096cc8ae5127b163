// The scales of activations and of the KV cache, where both models have them. No weight shows these.
import { unique } from "../base/collections.js";
import { type Checkpoint, roundsInputs } from "../formats/format.js";
import { valuesOf } from "../quant/cache-scales.js";
import { packedFilesOf, type Quantization } from "../quant/module.js";
import type { Member, Pair } from "./pairs.js";
import type { WeightDifference } from "./result.js";

export function scaleDifferences(a: Checkpoint, b: Checkpoint, pairs: readonly Pair[]): WeightDifference[] {
  return [
    ...(roundsInputs(a) && roundsInputs(b) ? pairs.flatMap(inputDifference) : []),
    ...(a.quantization && b.quantization ? cacheDifferences(a.quantization, b.quantization) : []),
  ];
}

/** Every rank has a copy. Scales for different kinds of code cannot be compared. */
function inputDifference({ name: tensor, layer, a, b }: Pair): WeightDifference[] {
  const filesOf = (member: Member | undefined): ReturnType<typeof packedFilesOf> =>
    member ? packedFilesOf(member.matrix) : [];
  const [ofA = [], ofB = []] = [a, b].map((member) => filesOf(member).map((file) => file.inputRounding?.()));
  const codes = unique([...ofA, ...ofB].flatMap((rounding) => rounding?.code ?? []));
  const [x, y] = [ofA, ofB].map((all) =>
    unique(all.map((rounding) => rounding?.scale ?? "absent"))
      .sort()
      .join(" and "),
  );
  if (!x || !y || codes.length > 1 || x === y) return [];
  return [
    { tensor, layer, cause: null, detail: `The scale of the input of ${tensor} is ${x} in A and ${y} in B.` },
  ];
}

/** A format with one scale for keys and values has the larger of the two. */
function cacheDifferences(a: Quantization, b: Quantization): WeightDifference[] {
  if (a.cacheScales.size === 0 || b.cacheScales.size === 0) return [];
  return unique([...a.cacheScales.keys(), ...b.cacheScales.keys()]).flatMap((layer) => {
    const sides = [a, b]
      .map(({ cacheScales }) => cacheScales.get(layer))
      .map((one) => (one ? [one.key, one.value].map(valuesOf) : []));
    const hasOne = sides.some(([key, value]) => key !== undefined && key.join() === value?.join());
    const [x, y] = sides.map((side) =>
      side.length === 0 ? "absent" : hasOne ? String(Math.max(...side.flat())) : side.join(" and "),
    );
    const tensor = `layers.${layer}.cache_scale`;
    return x === y
      ? []
      : [
          {
            tensor,
            layer,
            cause: null,
            detail: `The KV cache of layer ${layer} is scaled by ${x} in A and ${y} in B.`,
          },
        ];
  });
}
