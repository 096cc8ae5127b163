// JSON as Python reads and writes it: `1.0` stays a float, and NaN and Infinity are numbers.
import { messageOf, ShardsmithError } from "./errors.js";
import { type Config, Float, isConfig, type Value } from "./values.js";

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"?|NaN|-?Infinity|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/g;
const FLOAT_KEY = "\u0000float";

/** Throws a SyntaxError on bad input. */
export function parseJson(text: string): Value {
  return parseWith(text, (token) => new Float(Number(token)));
}

function parseWith(text: string, floatOf: (token: string) => Value): Value {
  const isFloat = (token: string): boolean => !token.startsWith('"') && !/^-?\d+$/.test(token);
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    isFloat(token) ? JSON.stringify({ [FLOAT_KEY]: token }) : token,
  );
  const revive = (_key: string, value: Value): Value =>
    isConfig(value) && FLOAT_KEY in value ? floatOf(String(value[FLOAT_KEY])) : value;
  try {
    return JSON.parse(marked, revive);
  } catch (error) {
    // This error has the position in the text as written, and does not blame a NaN.
    JSON.parse(
      text.replace(STRING_OR_NUMBER, (token) => (/^-?[NI]/.test(token) ? "0".padEnd(token.length) : token)),
    );
    throw error;
  }
}

/** For data, where `1.0` may become 1. The slower parser runs only if there is a NaN or an infinity. */
export function parsePlainJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!/NaN|Infinity/.test(text)) throw error;
    return parseWith(text, Number);
  }
}

export function parseJsonObject(text: string, file: string): Config {
  try {
    const value = parseJson(text);
    if (isConfig(value)) return value;
    throw new Error("it holds no object");
  } catch (error) {
    throw new ShardsmithError("damaged-file", `${file} is not valid JSON: ${messageOf(error)}.`);
  }
}

/** For a message. `JSON.stringify` would call NaN and Infinity null. */
export function quoteValue(value: unknown): string {
  return typeof value === "number" || value instanceof Float ? String(value) : JSON.stringify(value);
}

/** Indented, with sorted keys, as transformers saves a config. */
export function formatJson(value: Value): string {
  return `${format(value, "")}\n`;
}

function format(value: Value, indent: string): string {
  const inner = `${indent}  `;
  const block = (open: string, lines: string[], close: string): string =>
    lines.length === 0 ? open + close : `${open}\n${inner}${lines.join(`,\n${inner}`)}\n${indent}${close}`;
  if (Array.isArray(value))
    return block(
      "[",
      value.map((item) => format(item, inner)),
      "]",
    );
  if (value instanceof Float) return String(value);
  if (!isConfig(value)) return JSON.stringify(value);
  const keys = Object.keys(value).filter((key) => value[key] !== undefined);
  return block(
    "{",
    keys.sort().map((key) => `${JSON.stringify(key)}: ${format(value[key] ?? null, inner)}`),
    "}",
  );
}
