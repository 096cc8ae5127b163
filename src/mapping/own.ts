// A user's family. What its syntax allows but cannot work is refused here, while lines and columns are known.
import { messageOf, refuseIfAny } from "../base/errors.js";
import { suggestion } from "../base/text.js";
import type { Value } from "../base/values.js";
import { buildSpec, fieldRule, SPEC_FIELDS } from "../model/fields.js";
import { COPIES, isComputed, isUnused, LogicalModel, ROLES, type Role, scopeOf } from "../model/roles.js";
import type { SpecField } from "../model/spec.js";
import { compileExpression } from "./expression.js";
import { compileMapping, type Mapping } from "./mapping.js";
import { invalidMapping, type Path, parseMapping } from "./parse.js";
import type { MappingDocument } from "./schema.js";

type Problem = readonly [path: Path, message: string];
type Rule = NonNullable<MappingDocument["tensors"]>[string][number];

/** `parents` are the mappings that it may extend. */
export function compileOwn(
  text: string,
  file: string,
  parents: ReadonlyMap<string, Mapping>,
): { mapping: Mapping; document: MappingDocument } {
  const { document, at } = parseMapping(text, file);
  const refuse = (problems: Problem[]): void =>
    refuseIfAny(
      "bad-mapping",
      invalidMapping(file),
      problems.map(([path, message]) => at(path) + message),
    );
  refuse([...headProblems(document, parents), ...configProblems(document), ...tensorProblems(document)]);
  const mapping = compileMapping(document, parents.get(document.extends ?? ""));
  refuse(gaps(mapping, document));
  const tensors = mapping.tensors.map((rule) => ({ ...rule, origin: at(["tensors", rule.name]) }));
  return { mapping: { ...mapping, tensors }, document };
}

function headProblems(document: MappingDocument, parents: ReadonlyMap<string, Mapping>): Problem[] {
  const [parent, known] = [document.extends, [...parents.keys()]];
  const absent = (["model_type", "architecture"] as const).filter((key) => !document[key]);
  const reserved = (["unmodelled", "wrapped", "presets"] as const).filter((key) => document[key]);
  const unknown = parent === undefined || parents.has(parent) ? [] : [parent];
  return [
    ...unknown.map(
      (name): Problem => [
        ["extends"],
        `There is no mapping named ${name} to extend.${suggestion(name, known)} Known: ${known.join(", ")}.`,
      ],
    ),
    ...absent.map((key): Problem => [[key], `A family must give its ${key}, as config.json has it.`]),
    ...reserved.map((key): Problem => [[key], `${key} is for built-in files only.`]),
  ];
}

/** For an expression over the spec. One over a config may name any key. */
function unknownNames(path: Path, source: Value | undefined, more: readonly string[] = []): Problem[] {
  const known = [...SPEC_FIELDS, "l", ...more];
  return compileExpression(source ?? null)
    .names.filter((name) => !known.includes(name))
    .map((name) => [
      path,
      `${name} is not a field of the spec.${suggestion(name, known) || " Text needs 'quotes'."}`,
    ]);
}

function configProblems({ config = {} }: MappingDocument): Problem[] {
  return [
    ...Object.entries(config.keys ?? {}).flatMap(([key, rule]) => keyProblems(key, rule.field, rule.values)),
    ...Object.entries(config.read ?? {}).flatMap(([field, source]) => readProblems(field, String(source))),
    ...(["write", "limits", "notices"] as const).flatMap((section) =>
      Object.entries(config[section] ?? {}).flatMap(([key, source]) =>
        unknownNames(["config", section, key], source),
      ),
    ),
    ...Object.entries(config.deviations ?? {}).flatMap(([key, { when }]) =>
      unknownNames(["config", "deviations", key, "when"], when),
    ),
  ];
}

function keyProblems(key: string, field: SpecField, values: Readonly<Record<string, Value>> = {}): Problem[] {
  const [path, { type }] = [["config", "keys", key], fieldRule(field)];
  try {
    compileExpression(key);
  } catch (error) {
    return [[path, `This is no name of a key: ${messageOf(error)}`]];
  }
  if (typeof type === "string") return [];
  return Object.entries(values)
    .filter(([, value]) => !type.includes(String(value)))
    .map(([spelling, value]) => [
      [...path, "values", spelling],
      `${field} should be one of ${type.join(", ")}, but is ${value}.`,
    ]);
}

function readProblems(field: string, source: string): Problem[] {
  const fields: readonly string[] = SPEC_FIELDS;
  return [...source.matchAll(/(?<![\w.'"])model\.(\w+)/g)].flatMap(([, name = ""]): Problem[] => {
    const path = ["config", "read", field];
    if (!fields.includes(name))
      return [[path, `${name} is not a field of the spec.${suggestion(name, fields)}`]];
    return fields.indexOf(name) < fields.indexOf(field)
      ? []
      : [[path, `model.${name} is not read before ${field}. Use the config's keys.`]];
  });
}

function tensorProblems({ tensors = {}, mtp_names }: MappingDocument): Problem[] {
  const inRule = (path: Path, source: Value | undefined): Problem[] =>
    unknownNames(path, source, ["is_sparse", "stack"]);
  const ofRule = (name: string, rule: Rule, i: number): Problem[] => [
    ...nameProblems(name, rule).map((message): Problem => [["tensors", name], message]),
    ...(["groups", "pad", "least_rows", "when", "only", "spare", "unties"] as const).flatMap((key) =>
      inRule(["tensors", name, i, key], rule[key]),
    ),
    ...(rule.flat ?? []).flatMap((size) => inRule(["tensors", name, i, "flat"], size)),
  ];
  return [
    ...Object.entries(tensors).flatMap(([name, rules]) => rules.flatMap((rule, i) => ofRule(name, rule, i))),
    ...Object.entries(mtp_names?.with ?? {}).flatMap(([start, when]) =>
      inRule(["mtp_names", "with", start], when),
    ),
  ];
}

const PLACEHOLDERS = {
  model: ["{p}", "{n}"],
  layer: ["{l}", "{m}", "{s}", "{p}", "{n}"],
  expert: ["{l}", "{m}", "{s}", "{e}", "{E}", "{p}"],
};

function nameProblems(name: string, { parts: [role = "head"], parameter, only }: Rule): string[] {
  const allowed = PLACEHOLDERS[scopeOf(role)];
  const used: string[] = name.match(/\{[^{}]*\}|[{}]/g) ?? [];
  const wrong = used.filter((mark, i) => !allowed.includes(mark) || used.indexOf(mark) < i);
  if (wrong.length > 0)
    return [
      `${wrong[0]} has no meaning here. A name for ${role} may have each of ${allowed.join(", ")} once.`,
    ];
  if (!parameter && /\.(weight|bias)$/.test(name))
    return ["Leave .weight or .bias off the name, since it is appended, or give the rule a parameter."];
  // A model often has one layer for multi-token prediction, and `only` may single a layer out.
  const isNumbered =
    scopeOf(role) === "model" || /\{[lm]\}/.test(name) || role.startsWith("mtp.") || only !== undefined;
  return isNumbered
    ? []
    : [
        `Without {l}, this gives two tensors one name: every layer's ${role} would be ${name}${parameter ? "" : ".weight"}.`,
      ];
}

/** A value for a field that depends on the config: the least that it may be, or more. */
function sample(field: SpecField, isLeast: boolean): Value | undefined {
  const { type, usual } = fieldRule(field);
  if (typeof type !== "string") return type.at(isLeast ? 0 : -1);
  if (type === "flag" || type === "layer flags") return !isLeast;
  return isLeast && usual ? undefined : 2;
}

/** What every model of the family needs, and the mapping lacks. Two opposite models stand for all. */
function gaps(
  { config: { readers }, tensors }: Mapping,
  { spec: constants = {} }: MappingDocument,
): Problem[] {
  const samples = [true, false].map((isLeast) =>
    buildSpec((field) => {
      const reader = readers.get(field);
      return reader?.names.length ? sample(field, isLeast) : reader?.evaluate(() => null);
    }),
  );
  const unread = SPEC_FIELDS.filter(
    (field) =>
      !readers.has(field) &&
      samples.every(({ problems }) => problems.some((problem) => problem.field === field)),
  );
  const isNeeded = (role: Role): boolean =>
    !COPIES[role] &&
    samples.every(({ spec }) => {
      const tensor = new LogicalModel(spec).tensor(role, "weight");
      return tensor?.role === role && !isComputed(spec, tensor) && !isUnused(tensor);
    });
  const unnamed = ROLES.filter(
    (role) => isNeeded(role) && !tensors.some(({ parts }) => parts.includes(role)),
  );
  const invalid = (samples[0]?.problems ?? []).filter(
    ({ field, complaint }) => field in constants && complaint.includes("positive whole"),
  );
  return [
    ...invalid.map(({ field, complaint }): Problem => [["spec", field], `${field} ${complaint}.`]),
    ...unread.map(
      (field): Problem => [
        ["config"],
        `Nothing gives ${field}. Put it under spec, config.keys or config.read.`,
      ],
    ),
    ...unnamed.map(
      (role): Problem => [
        ["tensors"],
        `The mapping has no name for the role ${role}. Add one under tensors.`,
      ],
    ),
  ];
}
