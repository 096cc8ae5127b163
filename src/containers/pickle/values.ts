// Python's values as inert data. Nothing that a pickle names is looked up or called.
import type { Float } from "../../base/values.js";

/** A class or function, by name. */
export class Global {
  constructor(
    readonly module: string,
    readonly name: string,
  ) {}

  toString(): string {
    return `${this.module}.${this.name}`;
  }
}

/** What calling `callee(...args)` would have made, with the state that would then have been set on it. */
export class Instance {
  constructor(
    readonly callee: Pickled,
    readonly args: readonly Pickled[],
    public state: Pickled = null,
    /** Made by `__new__` alone, as plain objects and dataclasses are. */
    readonly bare = false,
  ) {}
}

/** A reference to something outside the pickle. torch uses them for tensor storage. */
export class PersistentId {
  constructor(readonly id: Pickled) {}
}

/** Only for writing. Tuples and sets are read as arrays. */
export class Tuple {
  constructor(readonly items: readonly Pickled[]) {}
}

export type Pickled =
  | null
  | boolean
  | number
  | bigint
  | Float
  | string
  | Uint8Array
  | Pickled[]
  | Tuple
  | Dict
  | Global
  | Instance
  | PersistentId;

export type Dict = Map<Pickled, Pickled>;

/** The full name of an instance's class or factory, or "" for any other value. */
export function classOf(value: Pickled | undefined): string {
  return value instanceof Instance && value.callee instanceof Global ? String(value.callee) : "";
}

/** The entries of a dict, or the attributes of an object. Anything else has none. */
export function fieldsOf(value: Pickled | undefined): Dict {
  const state = value instanceof Instance ? value.state : value;
  // An object with __slots__ has the state (attributes, slots).
  const dicts = value instanceof Instance && Array.isArray(state) ? state : [state];
  const maps = dicts.filter((dict) => dict instanceof Map);
  return maps.length === 1 && maps[0] ? maps[0] : new Map(maps.flatMap((map) => [...map]));
}

export function plainObject(module: string, name: string, state: Pickled): Instance {
  return new Instance(new Global(module, name), [], state, true);
}

export function dictOf(entries: Readonly<Record<string, Pickled>>): Dict {
  return new Map(Object.entries(entries));
}
