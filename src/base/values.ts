/** Config values, as JSON, YAML and pickles hold them. */
export type Value = null | boolean | number | Float | string | Value[] | Config;
export interface Config {
  [key: string]: Value | undefined;
}

/** A number that Python must see as a float even when it is whole: transformers 5 rejects `0` for `0.0`. */
export class Float {
  constructor(readonly value: number) {}

  toString(): string {
    const text = String(this.value);
    return /^-?\d+$/.test(text) ? `${text}.0` : text;
  }

  toJSON(): number {
    return this.value;
  }
}

export function isConfig(value: unknown): value is Config {
  return typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

export function isCountList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every(isCount);
}

export function unwrapFloat<T>(value: T | Float): T | number {
  return value instanceof Float ? value.value : value;
}

/** Deep equality in which `1` equals `1.0`, and an absent value equals null. */
export function sameValue(left: Value | undefined, right: Value | undefined): boolean {
  const [a, b] = [unwrapFloat(left) ?? null, unwrapFloat(right) ?? null];
  if (Array.isArray(a) && Array.isArray(b)) {
    return a.length === b.length && a.every((item, i) => sameValue(item, b[i]));
  }
  if (isConfig(a) && isConfig(b))
    return Object.keys({ ...a, ...b }).every((key) => sameValue(a[key], b[key]));
  return a === b || Object.is(a, b);
}
