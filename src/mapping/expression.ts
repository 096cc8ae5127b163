// The expressions of mapping files. jsep only parses; what can run is what is written here.
import jsep from "jsep";
import { range, unique } from "../base/collections.js";
import { messageOf } from "../base/errors.js";
import { Float, isConfig, sameValue, unwrapFloat, type Value } from "../base/values.js";

/** Gives a name's value. An unknown name is null. */
export type Variables = (name: string) => Value | undefined;

/** Undefined is `omit`: the key is not written at all. */
type Result = Value | undefined;
type Compiled = (variables: Variables) => Result;

export interface Expression {
  readonly evaluate: Compiled;
  /** The names that it may look up. */
  readonly names: readonly string[];
}

/** Throws a SyntaxError. Values other than strings stand for themselves. */
export function compileExpression(source: Value): Expression {
  if (typeof source !== "string") return { evaluate: () => source, names: [] };
  const names: string[] = [];
  try {
    return { evaluate: compile(jsep(source), names), names: unique(names) };
  } catch (error) {
    throw new SyntaxError(`${messageOf(error)} in the expression \`${source}\``);
  }
}

/** For a source that is known to be valid. Most of the built-in ones are never needed, and so never parsed. */
export function lateExpression(source: Value): Expression {
  let compiled: Expression | undefined;
  const get = (): Expression => (compiled ??= compileExpression(source));
  return {
    evaluate: (variables) => get().evaluate(variables),
    get names() {
      return get().names;
    },
  };
}

/** Null for a missing operand, so that a missing key is reported as missing, and not as a wrong number. */
const numeric =
  (operate: (...numbers: number[]) => Value) =>
  (...operands: Result[]): Value => {
    const numbers = operands.map(unwrapFloat);
    return numbers.every((operand) => typeof operand === "number") ? operate(...numbers) : null;
  };

const OPERATORS: Readonly<Record<string, (left: Result, right: Result) => Value>> = {
  "==": sameValue,
  "!=": (a, b) => !sameValue(a, b),
  "+": (a, b) =>
    typeof a === "string" || typeof b === "string" ? `${a}${b}` : numeric((x, y) => x + y)(a, b),
  "-": numeric((a, b) => a - b),
  "*": numeric((a, b) => a * b),
  "/": numeric((a, b) => a / b),
  "%": numeric((a, b) => a % b),
  "<": numeric((a, b) => a < b),
  "<=": numeric((a, b) => a <= b),
  ">": numeric((a, b) => a > b),
  ">=": numeric((a, b) => a >= b),
};

/** These return their left operand, and skip the right one, when the test holds for it. */
const SHORT_CIRCUITS: Readonly<Record<string, (left: Result) => boolean>> = {
  "&&": (left) => !left,
  "||": (left) => Boolean(left),
  "??": (left) => left !== null,
};

const asFloat = numeric((x) => new Float(x));

const FUNCTIONS: Readonly<Record<string, (...args: Result[]) => Value>> = {
  float: (value) => (Array.isArray(value) ? value.map((item) => asFloat(item)) : asFloat(value)),
  floor: numeric(Math.floor),
  ceil: numeric(Math.ceil),
  log: numeric(Math.log),
  sqrt: numeric(Math.sqrt),
  min: numeric(Math.min),
  max: numeric(Math.max),
  round: numeric((x, digits = 0) => Number(x.toFixed(digits))),
  yarn_mscale: numeric((factor, weight) => (factor <= 1 ? 1 : 0.1 * weight * Math.log(factor) + 1)),
  // Its inverse, without the digits that the logarithm leaves behind.
  yarn_weight: numeric((factor, mscale) =>
    factor <= 1 ? 1 : Number(((mscale - 1) / (0.1 * Math.log(factor))).toFixed(12)) + 0,
  ),
  longrope_mscale: numeric((factor, original) =>
    factor <= 1 ? 1 : Math.sqrt(1 + Math.log(factor) / Math.log(original)),
  ),
  // Of `count` layers, every `step`-th is sparse, from the second on. The next function is its inverse.
  switch_layers: numeric((count, step) =>
    count > MAX_LIST_LENGTH ? null : range(count).map((l) => step === 1 || (step > 0 && l % step === 1)),
  ),
  switch_step: (flags) => {
    if (!Array.isArray(flags) || !flags.includes(true)) return 0;
    const next = flags.indexOf(true, 2);
    return flags[0] ? 1 : next < 0 ? flags.length : next - 1;
  },
  near: numeric((a, b) => Math.abs(a - b) <= 1e-9 * Math.abs(a)),
  is_list: (value) => Array.isArray(value),
  has: (list, item) => (Array.isArray(list) ? list : [list]).some((candidate) => sameValue(candidate, item)),
  slice: (list, from, to) => (Array.isArray(list) ? list.slice(Number(from), Number(to)) : null),
  join: (first, second) => (Array.isArray(first) && Array.isArray(second) ? [...first, ...second] : null),
  indices: (list) => (Array.isArray(list) ? list.flatMap((item, i) => (item ? [i] : [])) : null),
};

const MAX_LIST_LENGTH = 65_536;

function lookUp<T>(table: Readonly<Record<string, T>>, name: string): T | undefined {
  return Object.hasOwn(table, name) ? table[name] : undefined;
}

function compile(expression: jsep.Expression | null, names: string[]): Compiled {
  const node = expression as jsep.CoreExpression | null;
  const child = (inner: jsep.Expression | null): Compiled => compile(inner, names);
  switch (node?.type) {
    case "Literal":
      return () => node.value as Value;
    case "Identifier":
      if (node.name === "omit") return () => undefined;
      names.push(node.name);
      return (variables) => unwrapFloat(variables(node.name)) ?? null;
    case "ArrayExpression": {
      const items = node.elements.map(child);
      return (variables) => items.map((item) => item(variables) ?? null);
    }
    case "MemberExpression": {
      const [owner, key] = [
        child(node.object),
        node.computed ? child(node.property) : () => String(node.property.name),
      ];
      return (variables) => member(owner(variables), key(variables));
    }
    case "ConditionalExpression": {
      const [test, ifTrue, ifFalse] = [child(node.test), child(node.consequent), child(node.alternate)];
      return (variables) => (test(variables) ? ifTrue(variables) : ifFalse(variables));
    }
    case "UnaryExpression":
      return unary(node.operator, child(node.argument));
    case "BinaryExpression":
      return binary(node.operator, child(node.left), child(node.right));
    case "CallExpression":
      return call(String(node.callee.name), node.arguments.map(child));
    default:
      throw new SyntaxError("expected one expression");
  }
}

function member(owner: Result, key: Result): Value {
  if (Array.isArray(owner) && typeof key === "number") return unwrapFloat(owner[key]) ?? null;
  return isConfig(owner) && typeof key === "string" ? (unwrapFloat(lookUp(owner, key)) ?? null) : null;
}

function unary(operator: string, operand: Compiled): Compiled {
  if (operator === "!") return (variables) => !operand(variables);
  if (operator === "-") return binary("-", () => 0, operand);
  throw new SyntaxError(`unknown operator ${operator}`);
}

function binary(operator: string, left: Compiled, right: Compiled): Compiled {
  const [operate, settles] = [lookUp(OPERATORS, operator), lookUp(SHORT_CIRCUITS, operator)];
  if (operate) return (variables) => operate(left(variables), right(variables));
  if (!settles) throw new SyntaxError(`unknown operator ${operator}`);
  return (variables) => {
    const value = left(variables);
    return settles(value) ? value : right(variables);
  };
}

function call(name: string, args: Compiled[]): Compiled {
  const [count, body] = args;
  if (name === "each" && count && body) return (variables) => each(count(variables), body, variables);
  const apply = lookUp(FUNCTIONS, name);
  if (!apply) throw new SyntaxError(`unknown function ${name}`);
  return (variables) => apply(...args.map((arg) => arg(variables)));
}

/** `each(n, body)` is the list of `body` for `l` from 0 to n - 1. */
function each(count: Result, body: Compiled, variables: Variables): Value {
  if (typeof count !== "number" || count > MAX_LIST_LENGTH) return null;
  return range(count).map((l) => body((name) => (name === "l" ? l : variables(name))) ?? null);
}

/** Looks a name up in each object in turn. */
export function variablesOf(...scopes: readonly object[]): Variables {
  return (name) =>
    (scopes.find((scope) => Object.hasOwn(scope, name)) as Record<string, Value> | undefined)?.[name];
}
