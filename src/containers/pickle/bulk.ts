// A pickle of a few hundred bytes can hold a list of two references to a list of two references to ...
// Whoever walked it would never return. So it is measured once here, with each shared value visited once.
import { getHeapStatistics } from "node:v8";
import { ShardsmithError } from "../../base/errors.js";
import { requireWithin } from "../../base/limits.js";
import { formatBytes } from "../../base/text.js";
import { type Dict, Instance, PersistentId, type Pickled } from "./values.js";

/** A small pickle may grow as much as one of this size. */
const LEAST_BYTES = 128 << 10;

/** `size` counts values and characters, with references expanded. */
interface Bulk {
  size: number;
  height: number;
  /** While it is being walked: the number of objects above it. */
  openBelow?: number | undefined;
}

/** `shared` has the values that the pickle refers to more than once. */
export function requireWalkable(
  root: Pickled,
  shared: ReadonlySet<Pickled>,
  bytes: number,
  file: string,
): void {
  const unit = Math.max(bytes, LEAST_BYTES);
  const known = new Map<Pickled, Bulk>();

  const measure = (value: Pickled, depth: number, objects: number): Bulk => {
    if (!isContainer(value))
      return {
        size: typeof value === "string" || value instanceof Uint8Array ? 1 + value.length : 1,
        height: 0,
      };
    const before = known.get(value);
    // Objects do point back at their parents, as OmegaConf's do, and no reader follows them far. Lists and dicts never do.
    if (before?.openBelow !== undefined)
      return { size: 1, height: before.openBelow === objects ? Infinity : 0 };
    if (before) return before;

    requireWithin("pickleDepth", depth + 1, file);
    const bulk: Bulk = { size: 1, height: 1, openBelow: objects };
    if (shared.has(value)) known.set(value, bulk);
    for (const child of childrenOf(value)) {
      const { size, height } = measure(child, depth + 1, objects + (value instanceof Instance ? 1 : 0));
      bulk.size += size;
      bulk.height = Math.max(bulk.height, height + 1);
    }
    bulk.openBelow = undefined;
    requireWithin("pickleGrowth", bulk.size / unit, file);
    return bulk;
  };
  requireWithin("pickleDepth", measure(root, 0, 0).height, file);
}

type Container = Pickled[] | Dict | Instance | PersistentId;

export function isContainer(value: Pickled): value is Container {
  return (
    Array.isArray(value) || value instanceof Map || value instanceof Instance || value instanceof PersistentId
  );
}

function childrenOf(value: Container): readonly Pickled[] {
  if (Array.isArray(value)) return value;
  if (value instanceof Map) return [...value.keys(), ...value.values()];
  return value instanceof Instance ? [value.callee, value.args as Pickled[], value.state] : [value.id];
}

/** A large index is gigabytes as objects. When Node's heap runs out, it ends the process without a word of why. */
export function requireHeapRoom(file: string): void {
  const { used_heap_size: used, heap_size_limit: most } = getHeapStatistics();
  if (used < 0.75 * most) return;
  throw new ShardsmithError(
    "unsupported",
    `${file} holds more than fits in Node's heap of ${formatBytes(most)}. Raise that with NODE_OPTIONS=--max-old-space-size=MEGABYTES.`,
  );
}
