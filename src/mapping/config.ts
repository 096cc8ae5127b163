// Between a framework's config and the spec, by a mapping's rules. What a config can hold is found by
// writing the spec and reading it back, so no list of a format's abilities exists to fall out of date.

import { unique } from "../base/collections.js";
import { refuseIfAny } from "../base/errors.js";
import { quoteValue } from "../base/json.js";
import { globMatcher, suggestion } from "../base/text.js";
import { type Config, isConfig, sameValue, type Value } from "../base/values.js";
import { buildSpec, describeField, specDifferences } from "../model/fields.js";
import type { ModelSpec, SpecField } from "../model/spec.js";
import { type Expression, variablesOf } from "./expression.js";
import type { ConfigRules, DeviationRule } from "./mapping.js";

export interface Reading {
  readonly spec: ModelSpec;
  /** Why the spec cannot be trusted. */
  readonly problems: readonly string[];
  /** The fields that the config gives no valid value for. */
  readonly invalidFields: readonly SpecField[];
  /** The defaults that stood in for absent keys. */
  readonly assumed: Config;
}

/** The config with each aliased key also under the name that the rules use. */
export function resolveAliases({ aliases }: ConfigRules, config: Config): Config {
  const found = Object.entries(aliases).flatMap(([key, others]) => {
    const spelling = [key, ...others].find((name) => config[name] !== undefined);
    return spelling === undefined ? [] : [[key, config[spelling]]];
  });
  return { ...config, ...Object.fromEntries(found) };
}

/** Where a deviation records a field. */
const ownKey = (field: SpecField): string => `shardsmith_${field}`;

const recordableFields = ({ deviations }: ConfigRules): SpecField[] =>
  deviations.flatMap(({ fields }) => fields);

/** What the framework lacks to compute this model, though its config records it. */
export function deviationsFor({ deviations }: ConfigRules, spec: ModelSpec): DeviationRule[] {
  return deviations.filter(({ when }) => when.evaluate(variablesOf(spec)));
}

export function readSpec(rules: ConfigRules, stored: Config): Reading {
  const config = resolveAliases(rules, stored);
  const assumed: Config = {};
  const lookUp = (key: string): Value | undefined => {
    if (Object.hasOwn(config, key) && config[key] !== undefined) return config[key];
    if (rules.defaults[key] != null) assumed[key] = rules.defaults[key];
    return rules.defaults[key];
  };
  const recordable = new Set(recordableFields(rules));
  const { spec, problems } = buildSpec(
    (field, model) =>
      (recordable.has(field) ? config[ownKey(field)] : undefined) ??
      rules.readers.get(field)?.evaluate((name) => (name === "model" ? (model as Config) : lookUp(name))),
  );
  const invalid = problems.map(({ field, complaint }) => {
    const [key] = keysOf(rules, field);
    return `${originOf(rules, field)} ${complaint}.${key ? ` --set ${key}=VALUE overrides it.` : ""}`;
  });
  return {
    spec,
    problems: [...unsupportedKeys(rules, config), ...invalid],
    invalidFields: problems.map(({ field }) => field),
    assumed,
  };
}

/** Like `readSpec`, but refuses a config with problems, and reports what it assumed. */
export function requireSpec(rules: ConfigRules, config: Config, file: string, notices: string[]): ModelSpec {
  const { spec, problems, assumed } = readSpec(rules, config);
  refuseIfAny("bad-config", `The model in ${file} cannot be converted:`, problems);
  const defaults = Object.entries(assumed).map(
    ([key, value]) => `${key}=${isConfig(value) ? JSON.stringify(value) : value}`,
  );
  if (defaults.length > 0) notices.push(`Not given in ${file}, and so assumed: ${defaults.join(", ")}.`);
  const unknown = unknownKeys(rules, config);
  if (unknown.length > 0) {
    notices.push(
      `${file} has keys that this family does not use, taken to have no effect: ${unknown.join(", ")}.`,
    );
  }
  return spec;
}

export function unknownKeys(rules: ConfigRules, config: Config): string[] {
  const [known, isInert] = [knownKeys(rules), globMatcher(rules.inert)];
  return Object.keys(config).filter((key) => !known.has(key) && !isInert(key));
}

/** The config keys from which a field is read. */
export function keysOf({ readers }: ConfigRules, field: SpecField): string[] {
  return readers.get(field)?.names.filter((name) => name !== "model" && name !== "l") ?? [];
}

/** A field, named so that it can be found in the config. */
export function originOf(rules: ConfigRules, field: SpecField): string {
  const keys = keysOf(rules, field);
  const isPlain = keys.length === 0 || keys.join() === field;
  return isPlain ? field : `${field} (from ${keys.join(", ")})`;
}

function keysRead({ readers }: ConfigRules): string[] {
  return unique([...readers.values()].flatMap((reader) => reader.names));
}

function knownKeys(rules: ConfigRules): Set<string> {
  const aliases = Object.entries(rules.aliases).flat(2);
  const keys = [
    ...keysRead(rules),
    ...rules.writers.keys(),
    ...aliases,
    ...recordableFields(rules).map(ownKey),
    ...rules.unset,
    ...rules.require.keys(),
  ];
  return new Set(keys.map((key) => key.split(".")[0] ?? key));
}

/** A dotted key reaches into a map. */
export function valueAt(config: Config, key: string): Value | undefined {
  return key
    .split(".")
    .reduce<Value | undefined>((owner, name) => (isConfig(owner) ? owner[name] : undefined), config);
}

export function isNeutral(value: Value | undefined): boolean {
  return [null, false, 0, "", [], {}].some((neutral) => sameValue(value, neutral));
}

/** The keys that break a rule under `unset` or `require`. */
export function refusedKeys(rules: ConfigRules, config: Config): string[] {
  const read = new Set(keysRead(rules));
  const at = (key: string): Value | undefined => valueAt(config, key);
  const isSet = (key: string): boolean => !read.has(key) && !isNeutral(at(key));
  const fails = ([key, { evaluate }]: [string, Expression]): boolean =>
    at(key) != null && !evaluate(variablesOf({ it: at(key) }, config));
  return [...rules.unset.filter(isSet), ...[...rules.require].filter(fails).map(([key]) => key)];
}

function unsupportedKeys(rules: ConfigRules, config: Config): string[] {
  return refusedKeys(rules, config).map(
    (key) =>
      `${key} is ${quoteValue(valueAt(config, key)).slice(0, 80)}, which is not supported. ` +
      `If the model does not depend on it, pass --set ${key}=null.`,
  );
}

/** Applies `--set`. A dotted key reaches into a map. A key that nothing knows is taken for a typing mistake. */
export function applyOverrides(rules: ConfigRules, config: Config, overrides: Config, file: string): Config {
  const known = new Set([...knownKeys(rules), ...Object.keys(config)]);
  const isInert = globMatcher(rules.inert.filter((glob) => glob !== "*"));
  const strangers = Object.keys(overrides).filter(
    (key) => !known.has(key.split(".")[0] ?? key) && !isInert(key),
  );
  refuseIfAny(
    "bad-option",
    `--set names keys that are not in ${file}:`,
    strangers.map((key) => `${key}.${suggestion(key, known)}`),
  );
  return overlay(rules, config, Object.entries(overrides));
}

/** Sets keys, and with each the other spellings that the config uses for it. */
export function overlay(
  rules: ConfigRules,
  config: Config,
  entries: readonly [string, Value | undefined][],
): Config {
  const groups = Object.entries(rules.aliases).map(([key, others]) => [key, ...others]);
  let result = config;
  for (const [key, value] of entries) {
    const spellings = groups.find((group) => group.includes(key))?.filter((name) => name in config) ?? [];
    for (const name of [key, ...spellings]) result = withPath(result, name.split("."), value);
  }
  return result;
}

function withPath(config: Config, [key = "", ...rest]: readonly string[], value: Value | undefined): Config {
  const inner = config[key];
  return {
    ...config,
    [key]: rest.length === 0 ? value : withPath(isConfig(inner) ? inner : {}, rest, value),
  };
}

export function writeConfig(rules: ConfigRules, spec: ModelSpec, variables: Config = {}): Config {
  const scope = variablesOf(variables, spec);
  let config: Config = {};
  for (const [key, writer] of rules.writers) {
    const path = key.split(".");
    const value = writer.write(spec, scope);
    if (value !== undefined) config = withPath(config, path, value);
    else if (path.length > 1) config = { [String(path[0])]: null, ...config }; // A map left empty is null.
  }
  const recorded = deviationsFor(rules, spec).flatMap(({ fields }) => fields);
  return { ...config, ...Object.fromEntries(recorded.map((field) => [ownKey(field), spec[field] as Value])) };
}

/** What a config of this kind cannot say about the spec. `origin` names a field as the source's config does. */
export function obstacles(
  rules: ConfigRules,
  spec: ModelSpec,
  origin: (field: SpecField) => string = String,
): string[] {
  const { spec: held, problems } = readSpec(rules, writeConfig(rules, spec));
  const lost = specDifferences(spec, held).map(
    ({ field, left, right }) =>
      `${origin(field)} is ${describeField(left)}, but would become ${describeField(right)}`,
  );
  const known = [...messagesFor(rules.limits, spec), ...lost];
  return known.length > 0 ? known : [...problems];
}

export function messagesFor(conditions: ConfigRules["notices"], spec: ModelSpec): string[] {
  return [...conditions]
    .filter(([, { evaluate }]) => evaluate(variablesOf(spec)))
    .map(([message]) => `${message}.`);
}
