export function range(count: number, start = 0): number[] {
  const numbers = new Array<number>(count > 0 ? Math.floor(count) : 0);
  for (let i = 0; i < numbers.length; i++) numbers[i] = start + i;
  return numbers;
}

/** `items.flatMap(expand)`, which V8 runs several times slower. For what is done once a tensor. */
export function flatMap<T, R>(items: Iterable<T>, expand: (item: T) => readonly R[]): R[] {
  const results: R[] = [];
  for (const item of items) for (const result of expand(item)) results.push(result);
  return results;
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function product(values: readonly number[]): number {
  return values.reduce((total, value) => total * value, 1);
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}

export function unique<T>(values: Iterable<T>): T[] {
  return [...new Set(values)];
}

/** The value at `key`, which `make` supplies the first time. */
export function cached<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  const known = map.get(key);
  if (known !== undefined || map.has(key)) return known as V;
  const made = make();
  map.set(key, made);
  return made;
}

export function append<K, V>(map: Map<K, V[]>, key: K, value: V): void {
  const values = map.get(key);
  if (values) values.push(value);
  else map.set(key, [value]);
}

export function groupBy<K, V>(values: Iterable<V>, keyOf: (value: V) => K): Map<K, V[]> {
  const groups = new Map<K, V[]>();
  for (const value of values) append(groups, keyOf(value), value);
  return groups;
}

/** Cuts items, in order, into runs of at most `limit` in size. A larger item has a run to itself. */
export function packRuns<T>(items: readonly T[], sizeOf: (item: T) => number, limit: number): T[][] {
  const runs: T[][] = [];
  let used = 0;
  for (const item of items) {
    const run = runs.at(-1);
    used += sizeOf(item);
    if (run && used <= limit) {
      run.push(item);
    } else {
      runs.push([item]);
      used = sizeOf(item);
    }
  }
  return runs;
}

/** Like `Promise.all(items.map(work))`, with a few at a time. After a failure it waits for those under way. */
export async function mapConcurrently<T, R>(
  items: readonly T[],
  work: (item: T, index: number) => Promise<R>,
  limit = 8,
): Promise<R[]> {
  const results = new Array<R>(items.length);
  const failures = new Map<number, unknown>();
  const queue = items.entries();
  const drain = async (): Promise<void> => {
    for (const [index, item] of queue) {
      if (failures.size > 0) return;
      try {
        results[index] = await work(item, index);
      } catch (error) {
        failures.set(index, error);
      }
    }
  };
  await Promise.all(range(Math.min(limit, items.length)).map(drain));
  if (failures.size > 0) throw failures.get(Math.min(...failures.keys()));
  return results;
}

/** Returns a function that runs at most `limit` pieces of work at a time, in the order in which they come. */
export function limiter(limit: number): <T>(work: () => Promise<T>) => Promise<T> {
  const waiting: (() => void)[] = [];
  let free = limit;
  return async (work) => {
    if (free > 0) free--;
    else await new Promise<void>((resume) => waiting.push(resume));
    try {
      return await work();
    } finally {
      const next = waiting.shift();
      if (next) next();
      else free++;
    }
  };
}
