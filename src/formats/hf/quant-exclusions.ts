// What a quantization config says to leave in floats, by transformers' names. It comes from what is written.
import { groupBy, unique } from "../../base/collections.js";
import type { Slot } from "../../layout/placement.js";
import { scopeOf } from "../../model/roles.js";
import { isBare, moduleName } from "../../quant/pack.js";

type Test = (slot: Slot) => boolean;

const isMatrix: Test = ({ tensors: [tensor] }) => tensor?.isVector === false;

/** Every linear layer. Loaders replace a layer's experts as one module, so that is named too. */
export function floatModules(slots: readonly Slot[], isPacked: Test): string[] {
  return slots
    .filter((slot) => isMatrix(slot) && !isPacked(slot))
    .flatMap((slot) => {
      const role = slot.tensors[0]?.role;
      if (role === undefined || role === "embedding" || role === "positions") return [];
      if (isBare(slot)) return [slot.name.replace(/\.[^.]+$/, "")];
      const name = moduleName(slot);
      return scopeOf(role) === "expert" ? [name.replace(/\.\d+\.[^.]+$/, ""), name] : [name];
    });
}

/** The largest modules with a matrix and no codes. One that every layer has is named once, with `*` for the number. */
export function floatBranches(slots: readonly Slot[], isPacked: Test): string[] {
  const ancestors = ({ name }: Slot): string[] =>
    [...name.matchAll(/\./g)].map(({ index }) => name.slice(0, index));
  const withCodes = new Set(slots.filter(isPacked).flatMap(ancestors));
  const branches = slots
    .filter(isMatrix)
    .flatMap((slot) => ancestors(slot).find((name) => !withCodes.has(name)) ?? []);
  const layers = unique(slots.flatMap(({ tensors }) => tensors[0]?.layer ?? [])).length;
  const kinds = groupBy(unique(branches), (name) => name.replace(/\.\d+\./, ".*."));
  return [...kinds].flatMap(([pattern, names]) => (names.length === layers ? [pattern] : names));
}
