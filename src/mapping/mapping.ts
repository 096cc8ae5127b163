// A mapping, compiled and merged with the one that it extends.
import type { FloatType } from "../base/dtype.js";
import type { Config, Value } from "../base/values.js";
import { Float } from "../base/values.js";
import { fieldApplies, isRealField } from "../model/fields.js";
import type { Parameter, Role } from "../model/roles.js";
import type { ModelSpec, SpecField } from "../model/spec.js";
import { type Expression, lateExpression, type Variables } from "./expression.js";
import type { MappingDocument } from "./schema.js";

export interface TensorRule {
  /**
   * `{l}` is the layer, `{s}` its stack, `{e}` the expert, and `{p}` the parameter, which `{n}` calls gamma or beta.
   * `{m}` counts the layers for multi-token prediction.
   */
  readonly name: string;
  readonly parts: readonly Role[];
  readonly parameter?: Parameter | undefined;
  readonly groups?: Expression | undefined;
  readonly interleave?: boolean | undefined;
  readonly pad?: Expression | undefined;
  readonly leastRows?: Expression | undefined;
  readonly split?: { axis: "out" | "in"; over: "tp" | "etp"; each_part?: boolean | undefined } | undefined;
  readonly transpose?: boolean | undefined;
  readonly asRow?: boolean | undefined;
  readonly optional?: boolean | undefined;
  readonly spare?: Expression | undefined;
  readonly unties?: Expression | undefined;
  readonly flat?: readonly Expression[] | undefined;
  readonly dtype?: FloatType | undefined;
  /** Whether the rule is written, and whether it applies at all. */
  readonly when?: Expression | undefined;
  readonly only?: Expression | undefined;
  /** The layers for multi-token prediction have another name for it. */
  readonly skipsMtp?: boolean | undefined;
  /** In a user's family: the file, line and column that a message about it starts with. */
  readonly origin?: string | undefined;
}

export interface Writer {
  /** Set for a two-way key, which goes when a child reads that field some other way. */
  readonly field?: SpecField;
  write(spec: ModelSpec, variables: Variables): Value | undefined;
}

export interface ConfigRules {
  readonly readers: ReadonlyMap<SpecField, Expression>;
  readonly writers: ReadonlyMap<string, Writer>;
  readonly aliases: Readonly<Record<string, readonly string[]>>;
  readonly defaults: Config;
  /** Keys that are written from the spec even where the source's config agrees with it. */
  readonly rewrite: readonly string[];
  readonly unset: readonly string[];
  readonly require: ReadonlyMap<string, Expression>;
  readonly inert: readonly string[];
  /** Both go from a message to the condition on the spec under which it is given. */
  readonly limits: ReadonlyMap<string, Expression>;
  readonly notices: ReadonlyMap<string, Expression>;
  readonly deviations: readonly DeviationRule[];
}

/** Fields that the framework has no word for. They are recorded under keys of our own, which it ignores. */
export interface DeviationRule {
  readonly message: string;
  readonly when: Expression;
  readonly fields: readonly SpecField[];
}

export interface Mapping {
  readonly config: ConfigRules;
  /** In order of preference. */
  readonly tensors: readonly TensorRule[];
  readonly markers: readonly TensorRule[];
  /** From a glob over stored names to the kind of thing that it matches. */
  readonly leaveOut: Readonly<Record<string, string>>;
  readonly prefix: string;
  readonly flags: ReadonlyMap<string, Expression>;
  /** Where a framework builds models in several ways: the names by which a config asks for this one. */
  readonly classes: readonly string[];
  /** What the framework's code fixes, and no config can change. */
  readonly constants: Config;
}

export function compileMapping(document: MappingDocument, parent: Mapping | undefined): Mapping {
  const optional = (source: Value | undefined): Expression | undefined =>
    source === undefined ? undefined : lateExpression(source);
  const named = Object.entries(document.tensors ?? {}).flatMap(([name, rules]) =>
    rules.map((rule) => ({ ...rule, name })),
  );
  const tensors = named.map((rule) => ({
    ...rule,
    groups: optional(rule.groups),
    pad: optional(rule.pad),
    leastRows: optional(rule.least_rows),
    asRow: rule.as_row,
    spare: optional(rule.spare),
    unties: optional(rule.unties),
    flat: rule.flat?.map(lateExpression),
    when: optional(rule.when),
    only: optional(rule.only),
  }));
  const markers = Object.entries(document.markers ?? {}).map(
    ([name, { beside, when }]): TensorRule => ({
      name,
      parts: [beside],
      parameter: "weight",
      when: optional(when),
    }),
  );
  const flags = (document.flags ?? []).flatMap((flag) =>
    Object.entries(typeof flag === "string" ? { [`--${flag.replaceAll("_", "-")}`]: flag } : flag),
  );
  const inherited = parent?.tensors.filter(({ name }) => !Object.hasOwn(document.tensors ?? {}, name)) ?? [];
  return {
    config: compileConfig(document, parent?.config),
    tensors: [...withMtpNames(tensors, document), ...inherited],
    markers: [...withMtpNames(markers, document), ...(parent?.markers ?? [])],
    leaveOut: { ...parent?.leaveOut, ...document.leave_out },
    prefix: document.prefix ?? parent?.prefix ?? "",
    flags: extended(parent?.flags, Object.fromEntries(flags)),
    classes: document.classes ?? [],
    constants: { ...parent?.constants, ...document.constants },
  };
}

/** Repeats each rule for a layer under the names that the layers for multi-token prediction have. */
function withMtpNames(
  rules: readonly TensorRule[],
  { mtp_names: names }: MappingDocument,
): readonly TensorRule[] {
  if (!names) return rules;
  const isRenamed = ({ name }: TensorRule): boolean => name.startsWith(names.replace);
  const renamed = Object.entries(names.with).flatMap(([start, condition]) =>
    rules.filter(isRenamed).map((rule) => ({
      ...rule,
      name: start + rule.name.slice(names.replace.length),
      when: bothOf(lateExpression(condition), rule.when),
    })),
  );
  return [...rules.map((rule) => ({ ...rule, skipsMtp: isRenamed(rule) })), ...renamed];
}

function bothOf(first: Expression, second: Expression | undefined): Expression {
  if (!second) return first;
  return {
    evaluate: (variables) => first.evaluate(variables) && second.evaluate(variables),
    names: [...first.names, ...second.names],
  };
}

function extended(
  inherited: ReadonlyMap<string, Expression> | undefined,
  sources: Readonly<Record<string, Value>> = {},
): Map<string, Expression> {
  const own = Object.entries(sources).map(([key, source]) => [key, lateExpression(source)] as const);
  return new Map([...(inherited ?? []), ...own]);
}

function compileConfig(
  { config = {}, spec = {} }: MappingDocument,
  parent: ConfigRules | undefined,
): ConfigRules {
  const keys = Object.entries(config.keys ?? {});
  const readers = new Map([
    ...keys.map(([key, rule]) => [rule.field, keyReader(key, rule.values)]),
    ...Object.entries(config.read ?? {}).map(([field, source]) => [field, lateExpression(source)]),
    ...Object.entries(spec).map(([field, value]) => [field, { evaluate: () => value, names: [] }]),
  ] as [SpecField, Expression][]);
  const writers: [string, Writer][] = [
    ...[...(parent?.writers ?? [])].filter(([, { field }]) => !(field && readers.has(field))),
    ...keys.map(([key, rule]): [string, Writer] => [key, keyWriter(rule.field, rule.values)]),
    ...[...extended(undefined, config.write)].map(([key, { evaluate }]): [string, Writer] => [
      key,
      { write: (_spec, variables) => evaluate(variables) },
    ]),
  ];
  return {
    readers: new Map([...(parent?.readers ?? []), ...readers]),
    writers: new Map(writers),
    aliases: { ...parent?.aliases, ...config.aliases },
    defaults: { ...parent?.defaults, ...config.defaults },
    rewrite: [...(parent?.rewrite ?? []), ...(config.rewrite ?? [])],
    unset: [...(parent?.unset ?? []), ...(config.unset ?? [])],
    require: extended(parent?.require, config.require),
    inert: [...(parent?.inert ?? []), ...(config.inert ?? [])],
    limits: extended(parent?.limits, config.limits),
    notices: extended(parent?.notices, config.notices),
    deviations: [
      ...(parent?.deviations ?? []),
      ...Object.entries(config.deviations ?? {}).map(([message, { when, fields }]) => ({
        message,
        when: lateExpression(when),
        fields,
      })),
    ],
  };
}

/** From a config's spelling of a value to the spec's. */
type Spellings = Readonly<Record<string, Value>>;

function keyReader(key: string, spellings: Spellings = {}): Expression {
  const plain = lateExpression(key);
  const translate = (value: Value | undefined): Value | undefined =>
    typeof value === "string" && Object.hasOwn(spellings, value) ? spellings[value] : value;
  return {
    evaluate: (variables) => translate(plain.evaluate(variables)),
    get names() {
      return plain.names;
    },
  };
}

function keyWriter(field: SpecField, spellings: Spellings = {}): Writer {
  const write = (spec: ModelSpec): Value | undefined => {
    if (!fieldApplies(field, spec)) return undefined;
    const value = spec[field] as Value;
    if (isRealField(field)) return new Float(Number(value));
    return Object.keys(spellings).find((spelling) => spellings[spelling] === value) ?? value;
  };
  return { field, write };
}
