// Checks of the options that the library and the command line share.
import { refuseIfAny } from "./errors.js";
import { parseBytes, suggestion } from "./text.js";
import { isCount } from "./values.js";

export interface Rule {
  readonly expected: string;
  readonly accepts: (value: unknown) => boolean;
  readonly required?: boolean;
}

export type Rules<Options> = Readonly<Record<keyof Options, Rule>>;

export const rule = (expected: string, accepts: Rule["accepts"]): Rule => ({ expected, accepts });
export const required = (optional: Rule): Rule => ({ ...optional, required: true });
export const oneOf = (...choices: readonly string[]): Rule =>
  rule(`one of ${choices.join(", ")}`, (value) => choices.includes(value as string));
export const upTo = (most: number): Rule =>
  rule(`a whole number from 1 to ${most}`, (value) => isCount(value) && value >= 1 && value <= most);
export const sizeFrom = (least: string): Rule =>
  rule(
    `a size such as 5GB or 512MiB, at least ${least}`,
    (value) => (bytesOf(value) ?? -1) >= (bytesOf(least) ?? 0),
  );
export const TEXT = rule("text", (value) => typeof value === "string" && value !== "");
export const FLAG = rule("true or false", (value) => typeof value === "boolean");
export const COUNT = rule("a whole number", isCount);
export const AMOUNT = rule("a number from 0 up", (value) => Number.isFinite(value) && Number(value) >= 0);
export const CALLBACK = rule("a function", (value) => typeof value === "function");

export function bytesOf(size: unknown): number | undefined {
  return typeof size === "string" ? parseBytes(size) : isCount(size) ? size : undefined;
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** `paths` are the positional arguments, by the names that messages give them. */
export function checkOptions(
  paths: Record<string, unknown>,
  options: object | undefined,
  rules: Record<string, Rule>,
): void {
  const given = new Map(Object.entries(options ?? {}).filter(([, value]) => value !== undefined));
  const wrong = [...given].flatMap(([key, value]) => {
    const found = Object.hasOwn(rules, key) ? rules[key] : undefined;
    if (!found) return [`There is no option ${key}.${suggestion(key, Object.keys(rules))}`];
    return found.accepts(value)
      ? []
      : [`${flagOf(key)} must be ${found.expected}, not ${value === "" ? "empty" : String(value)}.`];
  });
  refuseIfAny("bad-option", "The options are not valid:", [
    ...Object.keys(paths).flatMap((name) => (TEXT.accepts(paths[name]) ? [] : [`${name} must be a path.`])),
    ...wrong,
    ...Object.entries(rules).flatMap(([key, { required, expected }]) =>
      required && !given.has(key) ? [`${flagOf(key)} is required: ${expected}.`] : [],
    ),
  ]);
}
