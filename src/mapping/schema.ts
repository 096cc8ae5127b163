// The syntax of a mapping file. docs/mappings.md explains it.
import { z } from "zod";
import { FLOAT_TYPES } from "../base/dtype.js";
import { messageOf } from "../base/errors.js";
import { suggestion } from "../base/text.js";
import type { Value } from "../base/values.js";
import { fieldRule, SPEC_FIELDS } from "../model/fields.js";
import { ROLES, scopeOf } from "../model/roles.js";
import type { SpecField } from "../model/spec.js";
import { compileExpression } from "./expression.js";

const oneOf = <T extends string>(noun: string, names: T[]) =>
  z.enum(names, {
    error: ({ input }) => `${String(input)} is not a ${noun}.${suggestion(String(input), names)}`,
  });

const field = oneOf("field of the spec", SPEC_FIELDS);
const role = oneOf("role", ROLES);
const scalar = z.union([z.string(), z.number(), z.boolean(), z.null()]);
const names = z.array(z.string());
const byName = <T extends z.ZodType>(value: T) => z.record(z.string(), value).optional();

const expression = scalar.superRefine((source, context) => {
  try {
    compileExpression(source);
  } catch (error) {
    context.addIssue({ code: "custom", message: messageOf(error) });
  }
});

/** An object with no other keys, which suggests one for a misspelt key. */
const closed = <Shape extends z.ZodRawShape>(noun: string, shape: Shape) =>
  z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? issue.keys.map((key) => `${key} is not a ${noun}.${suggestion(key, Object.keys(shape))}`).join(" ")
        : undefined,
  });

function constantFor(name: SpecField): z.ZodType<Value> {
  const { type } = fieldRule(name);
  const should = (expected: string) => ({
    error: ({ input }: { input?: unknown }) =>
      `${name} should be ${expected}, but is ${JSON.stringify(input)}.`,
  });
  if (typeof type !== "string") return z.enum(type, should(`one of ${type.join(", ")}`));
  return {
    count: z.int(should("a whole number from 0 up")).min(0),
    number: z.number(should("a number from 0 up")).min(0),
    numbers: z.array(z.number().positive(), should("a list of positive numbers")),
    flag: z.boolean(should("true or false")),
    "layer flags": z.union([z.boolean(), z.array(z.boolean())], should("true, false or a list of those")),
  }[type];
}

const constants = closed(
  "field of the spec",
  Object.fromEntries(SPEC_FIELDS.map((name) => [name, constantFor(name).nullable().optional()])),
);

/** A value that may be written in a short form. `expand` makes the full form of either. */
type Either = <T extends z.ZodType>(
  short: z.ZodType,
  expand: (value: unknown) => unknown,
  full: T,
) => z.ZodType<z.output<T>>;

const ifText = (expand: (text: string) => unknown) => (value: unknown) =>
  typeof value === "string" ? expand(value) : value;

const fullTensorRule = closed("key of a tensor's rule", {
  parts: z
    .array(role)
    .min(1)
    .refine(
      (parts) => new Set(parts.map(scopeOf)).size <= 1,
      "Parts must all be of a model, a layer or an expert.",
    )
    .describe("Roles laid one below the other. Those that the model lacks are skipped."),
  parameter: z
    .enum(["weight", "bias"])
    .optional()
    .describe("The rule is for this alone, and the name is complete."),
  groups: expression.optional().describe("The parts alternate this many times."),
  interleave: z.boolean().optional().describe("The parts alternate row by row."),
  pad: expression.optional().describe("Zero rows are added up to this many."),
  least_rows: expression.optional().describe("No part is cut finer than this."),
  split: closed("key of a split", {
    axis: z.enum(["out", "in"]),
    over: z.enum(["tp", "etp"]),
    each_part: z.boolean().optional(),
  })
    .optional()
    .describe("How the tensor is divided among ranks."),
  transpose: z.boolean().optional().describe("The weight is stored [in, out]."),
  as_row: z.boolean().optional().describe("The vector is stored [1, size]."),
  optional: z
    .boolean()
    .optional()
    .describe("A file may lack it, and then it is zero, or else the sinusoids."),
  spare: expression
    .optional()
    .describe("If this holds, it is written as a copy that nothing uses, and is not read."),
  unties: expression
    .optional()
    .describe("If this holds, a head that is stored is its own, whatever the config says."),
  flat: z.array(expression).optional().describe("Another shape that a file may declare for the same bytes."),
  dtype: z
    .enum(FLOAT_TYPES)
    .optional()
    .describe("The tensor is written in this type, whatever the model's is."),
  when: expression.optional().describe("The rule is written only if this holds."),
  only: expression.optional().describe("The rule is read or written only if this holds."),
});

const configRules = (either: Either) =>
  closed("key of config", {
    keys: byName(
      either(
        field,
        ifText((name) => ({ field: name })),
        closed("key of a key's rule", { field, values: byName(scalar) }),
      ),
    ).describe("From a key of the config to a field of the spec, read and written."),
    read: z
      .partialRecord(field, expression)
      .optional()
      .describe("From a field to an expression over the config's keys. model.x is a field read earlier."),
    write: byName(expression).describe("From a key to an expression over the spec. omit writes nothing."),
    aliases: byName(names).describe("Other spellings of a key."),
    defaults: byName(z.union([scalar, z.record(z.string(), scalar)])).describe(
      "The framework's value for an absent key.",
    ),
    rewrite: names
      .optional()
      .describe("Keys that are written from the spec even where the source's config agrees with it."),
    unset: names
      .optional()
      .describe("Keys that must be absent, null, false, 0 or empty, unless a rule reads them."),
    require: byName(expression).describe("What must hold when a key is present. Its value is called it."),
    inert: names.optional().describe("Globs over keys that have no effect on the computation."),
    limits: byName(expression).describe(
      "From a refusal to the condition on the spec under which it is given.",
    ),
    notices: byName(expression).describe(
      "From a notice to the condition on the spec under which it is given.",
    ),
    deviations: byName(
      closed("key of a deviation", { when: expression, fields: z.array(field).min(1) }),
    ).describe("Fields that the framework has no word for, and that are recorded under keys of our own."),
  });

function syntax(either: Either) {
  const rule = either(
    role,
    ifText((name) => ({ parts: [name] })),
    fullTensorRule,
  );
  const rules = either(rule, (value) => (Array.isArray(value) ? value : [value]), z.array(rule));
  return closed("key of a mapping", {
    version: z
      .literal(1, "This release reads mapping files of version 1.")
      .optional()
      .describe("The version of this syntax."),
    extends: z
      .string()
      .optional()
      .describe("A built-in family or shared mapping, whose rules apply unless this file replaces them."),
    model_type: z.string().optional().describe("The family's name: model_type in config.json."),
    architecture: z.string().optional().describe("Its class in transformers."),
    title: z.string().optional().describe("Shown by shardsmith families."),
    classes: names.optional().describe("For TensorRT-LLM: the architectures that ask for this model class."),
    constants: byName(scalar).describe("For TensorRT-LLM: what the class's code fixes."),
    presets: byName(z.record(z.string(), scalar)).describe(
      "For fairseq: the settings that each architecture's name stands for.",
    ),
    spec: constants.optional().describe("Fields of the spec that are constant for the family."),
    config: configRules(either).optional().describe("How the config's keys relate to the spec."),
    prefix: z.string().optional().describe("The start of names that a base model's checkpoint omits."),
    mtp_names: closed("key of mtp_names", { replace: z.string(), with: z.record(z.string(), expression) })
      .optional()
      .describe("Other starts that names have in the layers for multi-token prediction."),
    tensors: byName(rules).describe(
      "From a stored name to a role, a rule or a list of rules. {l} is the layer, {s} its stack and {e} the expert.",
    ),
    markers: byName(closed("key of a marker", { beside: role, when: expression.optional() })).describe(
      "For formats: entries without data.",
    ),
    leave_out: byName(z.string()).describe(
      "From a glob over stored names to the kind under which they are reported.",
    ),
    flags: z
      .array(z.union([z.string(), z.record(z.string(), expression)]))
      .optional()
      .describe("For formats: the framework's command-line flags."),
    unmodelled: byName(
      closed("key of a feature", {
        keys: names.optional(),
        values: byName(expression),
        tensors: names.optional(),
      }),
    ).describe(
      "Built-in only: features that the spec cannot hold, with the keys and tensors that show them.",
    ),
    wrapped: byName(
      closed("key of a wrapped model", {
        family: z.string().optional(),
        in: names.optional(),
        defaults: byName(scalar),
      }),
    ).describe("Built-in only: text models within multimodal wrappers."),
  });
}

/** Expanding before checking gives errors that point into the rule, where a union's would not. */
export const mappingSchema = syntax((_short, expand, full) => z.preprocess(expand, full));

export type MappingDocument = z.infer<typeof mappingSchema>;

/** The content of mappings/schema.json. */
export function editorSchema(): object {
  const written = syntax(
    (short, _expand, full) => z.union([short, full]) as z.ZodType<z.output<typeof full>>,
  );
  return z.toJSONSchema(written.meta({ title: "A shardsmith mapping" }), {
    target: "draft-7",
    io: "input",
    reused: "ref",
  });
}
