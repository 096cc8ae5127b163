// What a quantization config says to leave in floats, by transformers' names. It comes from what is written.
import { groupBy, unique } from "../../base/collections.js";
import { present, refuseIfAny } from "../../base/errors.js";
import type { Slot } from "../../layout/placement.js";
import { scopeOf } from "../../model/roles.js";
import { isBare, moduleName } from "../../quant/pack.js";

type Test = (slot: Slot) => boolean;

const isMatrix: Test = ({ tensors: [tensor] }) => tensor?.isVector === false;

const ancestors = ({ name }: Slot): string[] =>
  [...name.matchAll(/\./g)].map(({ index }) => name.slice(0, index));
const modulesWithCodes = (slots: readonly Slot[], isPacked: Test): Set<string> =>
  new Set(slots.filter(isPacked).flatMap(ancestors));

/** Every linear layer. Loaders replace a layer's experts as one module, so that is named too if it has no codes. */
export function floatModules(slots: readonly Slot[], isPacked: Test): string[] {
  const withCodes = modulesWithCodes(slots, isPacked);
  const namesOf = (slot: Slot): string[] => {
    const { role } = present(slot.tensors[0]);
    if (role === "embedding" || role === "positions") return [];
    if (isBare(slot)) return ancestors(slot).slice(-1);
    const name = moduleName(slot);
    return scopeOf(role) === "expert" ? [name.replace(/\.\d+\.[^.]+$/, ""), name] : [name];
  };
  return slots
    .filter((slot) => isMatrix(slot) && !isPacked(slot))
    .flatMap(namesOf)
    .filter((name) => !withCodes.has(name));
}

/** The largest modules with a matrix and no codes. One that every layer has is named once, with `*` for the number. */
export function floatBranches(slots: readonly Slot[], isPacked: Test): string[] {
  const withCodes = modulesWithCodes(slots, isPacked);
  refuseIfAny(
    "bad-option",
    "Loaders quantize a module whole, and --exclude would leave a part of one in floats. Exclude all of a layer's experts:",
    slots
      .filter(
        (slot) => isMatrix(slot) && !isPacked(slot) && ancestors(slot).every((name) => withCodes.has(name)),
      )
      .map(({ name }) => name),
  );
  const branches = slots
    .filter(isMatrix)
    .flatMap((slot) => ancestors(slot).find((name) => !withCodes.has(name)) ?? []);
  const layers = unique(slots.flatMap(({ tensors }) => tensors[0]?.layer ?? [])).length;
  const kinds = groupBy(unique(branches), (name) => name.replace(/\.\d+\./, ".*."));
  return [...kinds].flatMap(([pattern, names]) => (names.length === layers ? [pattern] : names));
}
